//! Finishing some work before a client sees its response end.

use axum::body::Body;
use axum::response::Response;
use futures_util::{StreamExt, stream};

use crate::headers::list;

/// Holds back the end of the body, whether whole or cut short, until `step` is done. The client's
/// next request then sees what `step` did.
pub fn before_end(response: Response, step: impl Future<Output = ()> + Send + 'static) -> Response {
    // With a declared length, the last byte is the end, and the server polls no further.
    let length = list(response.headers(), "content-length").next();
    let length = length.and_then(|text| text.parse::<u64>().ok());
    response.map(|body| {
        let start = Some((body.into_data_stream(), 0, step));
        Body::from_stream(stream::unfold(start, move |state| async move {
            let (mut chunks, sent, step) = state?;
            match chunks.next().await {
                Some(Ok(chunk)) if length != Some(sent + chunk.len() as u64) => {
                    let sent = sent + chunk.len() as u64;
                    Some((Ok(chunk), Some((chunks, sent, step))))
                }
                last => {
                    step.await;
                    Some((last?, None))
                }
            }
        }))
    })
}
