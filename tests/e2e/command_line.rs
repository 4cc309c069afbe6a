use std::fs;

use crate::harness::{run, tapewell};

#[tokio::test]
async fn config_init_writes_a_valid_file_and_never_replaces_one() {
    let directory = tempfile::tempdir().unwrap();
    let command =
        async |arguments: &[&str]| run(tapewell(directory.path()).env("TAPEWELL_CONFIG", "").args(arguments)).await;
    command(&["config", "init"]).await.success();
    assert!(command(&["config", "check"]).await.success().starts_with("tapewell.toml is valid"));

    fs::write(directory.path().join("tapewell.toml"), "node = 'mine'").unwrap();
    assert!(command(&["config", "init"]).await.failure().contains("exists already"));
    assert_eq!(command(&["config", "check", "--json"]).await.json()["node"], "mine");
}

#[tokio::test]
async fn the_config_option_goes_before_or_after_the_command() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("other.toml"), "\n[cache]\ncapasity = '1 GB'").unwrap();
    for arguments in [["--config", "other.toml", "config", "check"], ["config", "check", "--config", "other.toml"]] {
        let message = run(tapewell(directory.path()).args(arguments)).await.failure();
        assert_eq!(message, "error: other.toml, line 3: unknown key `cache.capasity`; did you mean `capacity`?\n");
    }
}

#[tokio::test]
async fn wrong_usage_exits_with_2() {
    for arguments in [&[][..], &["fly"], &["config", "check", "--loudly"]] {
        assert_eq!(run(tapewell(".".as_ref()).args(arguments)).await.code, Some(2), "{arguments:?}");
    }
}

#[tokio::test]
async fn a_closed_pipe_is_no_failure_but_a_full_disk_is() {
    let print_to = async |stdout: std::process::Stdio| {
        let mut command = tapewell(".".as_ref());
        command.args(["config", "init", "-"]).stdout(stdout).stderr(std::process::Stdio::null());
        command.status().await.unwrap().code()
    };
    let (_, closed) = std::io::pipe().unwrap();
    assert_eq!(print_to(closed.into()).await, Some(0));
    assert_eq!(print_to(fs::File::create("/dev/full").unwrap().into()).await, Some(1));
}

#[tokio::test]
async fn every_command_has_examples_and_completes() {
    let print = async |arguments: &[&str]| run(tapewell(".".as_ref()).args(arguments)).await.success();
    let (help, completions) = (print(&["--help"]).await, print(&["completions", "bash"]).await);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<_> =
        listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
    assert!(commands.contains(&"serve"), "{help}");
    for command in commands {
        assert!(print(&[command, "--help"]).await.contains("Example"), "`{command}` has no example in its help");
        assert!(completions.contains(&format!("tapewell,{command})")), "`{command}` does not complete");
    }
}
