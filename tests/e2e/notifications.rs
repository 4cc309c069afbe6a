//! Events reach the operator's webhooks at least once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::harness::{Site, wait_for, wait_until};

/// A webhook that keeps the messages that it accepts.
#[derive(Default)]
struct Receiver {
    messages: Mutex<Vec<Value>>,
    refusing: AtomicBool,
}

impl Receiver {
    async fn serve(self: Arc<Self>, listener: TcpListener) -> std::io::Result<()> {
        let mut stream = BufReader::new(listener.accept().await?.0);
        loop {
            // A server that is killed leaves a request unfinished.
            let _ = self.answer(&mut stream).await;
            stream = BufReader::new(listener.accept().await?.0);
        }
    }

    async fn answer(&self, stream: &mut BufReader<tokio::net::TcpStream>) -> Option<()> {
        let mut head = String::new();
        while stream.read_line(&mut head).await.ok()? > "\r\n".len() {}
        let mut body = vec![0; head.split_once("content-length: ")?.1.lines().next()?.parse().ok()?];
        stream.read_exact(&mut body).await.ok()?;
        let accepted = head.contains("authorization: Bearer sesame") && !self.refusing.load(Ordering::SeqCst);
        self.messages.lock().unwrap().extend(accepted.then(|| serde_json::from_slice(&body).unwrap()));
        let status = if accepted { "204 No Content" } else { "503 Busy" };
        stream.write_all(format!("HTTP/1.1 {status}\r\nconnection: close\r\n\r\n").as_bytes()).await.ok()
    }

    fn records(&self) -> Vec<Value> {
        self.messages.lock().unwrap().iter().filter_map(|message| message["Records"].get(0).cloned()).collect()
    }

    async fn record(&self, event: &str) -> Value {
        wait_for(event, async || self.records().into_iter().find(|record| record["eventName"] == event)).await
    }
}

fn configuration(destination: &str) -> String {
    let events = ["Created", "Removed", "Restore", "Archived"].map(|it| format!("<Event>s3:Object{it}:*</Event>"));
    format!(
        "<NotificationConfiguration><QueueConfiguration><Id>all</Id><Queue>{destination}</Queue>{}<Filter><S3Key>\
         <FilterRule><Name>prefix</Name><Value>in/</Value></FilterRule></S3Key></Filter></QueueConfiguration>\
         </NotificationConfiguration>",
        events.concat()
    )
}

async fn site_with_a_webhook() -> (Site, Arc<Receiver>) {
    let (listener, receiver) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<Receiver>::default());
    let url = format!("http://{}/events", listener.local_addr().unwrap());
    tokio::spawn(receiver.clone().serve(listener));
    let site = Site::running(&format!("[[webhook]]\nname = 'hook'\nurl = '{url}'\ntoken = 'sesame'")).await;
    site.create_bucket("vault").await;
    for (destination, status) in [(url.as_str(), 400), ("arn:aws:sqs:::other", 400), ("arn:aws:sqs:::hook", 200)] {
        assert_eq!(site.raw("PUT", "/vault?notification").body(configuration(destination)).status().await, status);
    }
    (site, receiver)
}

#[tokio::test]
async fn an_objects_life_is_told_in_the_format_of_aws() {
    let (site, receiver) = site_with_a_webhook().await;
    let stored = site.s3().get_bucket_notification_configuration().bucket("vault").send().await.unwrap();
    assert_eq!(stored.queue_configurations()[0].queue_arn(), "arn:aws:sqs:::hook");

    site.put("vault", "out/unwatched", b"hello").await;
    assert_eq!(site.raw("PUT", "/vault/in/refused").header("if-match", "\"x\"").status().await, 404);
    let put = site.raw("PUT", "/vault/in/a%20b%2B").header("x-amz-storage-class", "GLACIER").body("hello").send().await;
    let created = receiver.record("ObjectCreated:Put").await;
    let object = &created["s3"]["object"];
    assert_eq!((&object["key"], &object["size"]), (&"in/a+b%2B".into(), &5.into()));
    assert_eq!(object["eTag"], "5d41402abc4b2a76b9719d911017c592");
    assert_eq!(created["responseElements"]["x-amz-request-id"], put.header("x-amz-request-id").unwrap());
    assert_eq!(created["userIdentity"]["principalId"], "root");
    assert_eq!(receiver.records().len(), 1, "nothing is on tape yet");

    site.flush_and_evict().await;
    receiver.record("ObjectArchived:OnTape").await;
    let restore =
        site.raw("POST", "/vault/in/a%20b%2B?restore").body("<RestoreRequest><Days>1</Days></RestoreRequest>");
    assert_eq!(restore.status().await, 202);
    receiver.record("ObjectRestore:Post").await;
    let restored = receiver.record("ObjectRestore:Completed").await;
    assert_eq!(restored["glacierEventData"]["restoreEventData"]["lifecycleRestoreStorageClass"], "GLACIER");
    assert_eq!(site.raw("PUT", "/vault/in/copy").header("x-amz-copy-source", "vault/in/a%20b%2B").status().await, 200);
    assert_eq!(receiver.record("ObjectCreated:Copy").await["s3"]["object"]["key"], "in/copy");

    assert_eq!(site.raw("DELETE", "/vault/in/a%20b%2B").status().await, 204);
    let removed = receiver.record("ObjectRemoved:Delete").await;
    assert!(removed["s3"]["object"]["sequencer"].as_str() > object["sequencer"].as_str());
    assert!(receiver.messages.lock().unwrap().iter().any(|message| message["Event"] == "s3:TestEvent"));
    assert!(receiver.records().iter().all(|record| record["s3"]["object"]["key"].as_str().unwrap().starts_with("in/")));
}

#[tokio::test]
async fn an_event_outlasts_a_refusing_receiver_and_a_crash() {
    let (mut site, receiver) = site_with_a_webhook().await;
    receiver.refusing.store(true, Ordering::SeqCst);
    site.put("vault", "in/a", b"hello").await;
    wait_until("a failed attempt", async || site.log().contains("will be sent again")).await;
    site.kill().await;
    receiver.refusing.store(false, Ordering::SeqCst);
    assert!(receiver.records().is_empty());
    site.start().await;
    assert_eq!(receiver.record("ObjectCreated:Put").await["s3"]["object"]["key"], "in/a");
    assert!(!site.log().contains("sesame"));

    site.configure("");
    site.restart().await;
    site.put("vault", "in/b", b"hello").await;
    let status = site.admin("GET", "/api/v1/status").send().await.json();
    assert!(status["attention"].to_string().contains("the webhook hook"), "{status}");
}
