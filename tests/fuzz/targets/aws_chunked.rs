//! A body decodes the same however the network cuts it up.
#![no_main]

#[path = "../../../gateway/src/s3/payload/chunked.rs"]
mod chunked;

/// As much of the decoder's surroundings as it names.
mod hashing {
    pub enum Input {
        Data(bytes::Bytes),
        ChunkEnd { signature: String },
    }
}

mod s3 {
    #[derive(Debug, PartialEq)]
    pub enum Code {
        IncompleteBody,
        MalformedTrailerError,
    }
    pub type S3Error = Code;
    pub type S3Result<T> = Result<T, Code>;

    impl Code {
        pub fn because(self, _: impl ToString) -> Self {
            self
        }
    }
}

use chunked::{Decoder, Framing};
use hashing::Input;

fn decode(body: &[u8], framing: Framing, step: usize) -> s3::S3Result<(Vec<u8>, Vec<(usize, String)>, String)> {
    let (mut decoder, mut data, mut signatures) = (Decoder::new(framing), Vec::new(), Vec::new());
    for mut input in body.chunks(step).map(bytes::Bytes::copy_from_slice) {
        while let Some(decoded) = decoder.decode(&mut input)? {
            match decoded {
                Input::Data(bytes) => data.extend(bytes),
                Input::ChunkEnd { signature } => signatures.push((data.len(), signature)),
            }
        }
    }
    Ok((data, signatures, format!("{:?}", decoder.finish()?)))
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((choice, body)) = data.split_first() else { return };
    let framing = Framing { signed: choice & 1 != 0, trailer: choice & 2 != 0 };
    assert_eq!(decode(body, framing, 1 + usize::from(choice >> 2)), decode(body, framing, usize::MAX));
});
