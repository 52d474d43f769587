//! Turning values into bodies, off the async runtime when they are large.

use std::io::Write;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{ACCEPT_ENCODING, HeaderMap};
use serde::Serialize;
use synclane_core::{Error, ErrorKind, Result};

/// A smaller body fits one packet, and is not compressed.
const COMPRESS_FROM: usize = 1024;

/// Runs `work` on about `bytes` of data: at once if that is little, and else on
/// a thread that may block. A browser has no such thread.
pub(crate) async fn offload<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match bytes {
        // Less than this is encoded or parsed in well under a millisecond.
        #[cfg(not(target_family = "wasm"))]
        bytes if bytes >= 128 << 10 => {
            tokio::task::spawn_blocking(work).await.map_err(|cause| {
                Error::new(ErrorKind::Unavailable, "a worker thread stopped").with_source(cause)
            })?
        }
        _ => work(),
    }
}

/// A JSON body, ready to send.
#[derive(Clone, Debug)]
pub(crate) struct Encoded {
    pub(crate) bytes: Bytes,
    pub(crate) gzipped: bool,
}

/// Encodes `value`, whose JSON has about `size` bytes, and compresses it if the
/// other side `takes_gzip` and the body is large enough.
pub(crate) async fn encode<T: Serialize + Send + 'static>(
    value: T,
    size: usize,
    takes_gzip: bool,
) -> Result<Encoded> {
    // Compressing takes several times as long as encoding.
    let effort = if takes_gzip { size * 4 } else { size };
    offload(effort, move || {
        let mut bytes = Vec::with_capacity(size);
        write_json(&mut bytes, &value)?;
        let gzipped = takes_gzip && bytes.len() >= COMPRESS_FROM;
        if gzipped {
            bytes = gzip(&bytes).map_err(unencodable)?;
        }
        Ok(Encoded {
            bytes: bytes.into(),
            gzipped,
        })
    })
    .await
}

pub(crate) fn write_json(out: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    serde_json::to_writer(out, value).map_err(unencodable)
}

fn gzip(plain: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::with_capacity(plain.len() / 3), Compression::fast());
    encoder.write_all(plain)?;
    encoder.finish()
}

fn unencodable(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::new(ErrorKind::Backend, "cannot encode a body").with_source(cause)
}

/// Whether `Accept-Encoding` names gzip with a weight above zero.
pub(crate) fn takes_gzip(headers: &HeaderMap) -> bool {
    let lists = headers.get_all(ACCEPT_ENCODING).into_iter();
    let mut codings = lists.flat_map(|list| list.to_str().unwrap_or_default().split(','));
    codings.any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, "q=1"));
        let weight = weight.split_once('=').map(|(_, q)| q.trim().parse());
        name.trim().eq_ignore_ascii_case("gzip") && weight != Some(Ok(0.0_f32))
    })
}
