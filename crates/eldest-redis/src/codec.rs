//! Turning values into the bytes that Redis holds, and back.

mod finite;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a [`Codec`] could not convert a value.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A format for values in Redis. Memory holds them decoded, so a hit there calls neither method.
///
/// Every process of one [`app_version`](crate::FleetBuilder::app_version) must use the same format.
pub trait Codec<V>: Send + Sync + 'static {
    /// The bytes to store.
    ///
    /// # Errors
    ///
    /// A `put` returns the error. A loaded value stays in the process that loaded it.
    fn encode(&self, value: &V) -> Result<Bytes, CodecError>;

    /// The value that `bytes` stand for.
    ///
    /// # Errors
    ///
    /// The lookup is a miss, and the next load replaces the bytes.
    fn decode(&self, bytes: Bytes) -> Result<V, CodecError>;
}

/// JSON, through serde. This is the default.
///
/// A value does not encode if it holds an infinity or a NaN, or if its JSON would not decode, being
/// nested too deeply for example. One that decodes as another value cannot be detected: `Some(None)`
/// and `Some(())` come back as `None`, and a skipped field as its default.
#[derive(Clone, Copy, Debug, Default)]
pub struct Json;

impl<V: Serialize + DeserializeOwned> Codec<V> for Json {
    fn encode(&self, value: &V) -> Result<Bytes, CodecError> {
        finite::check(value)?;
        let json = serde_json::to_vec(value)?;
        match serde_json::from_slice::<V>(&json) {
            Ok(_) => Ok(json.into()),
            // Not its message, which may quote the value.
            Err(error) => {
                Err(format!("its JSON does not decode, at byte {}", error.column()).into())
            }
        }
    }

    fn decode(&self, bytes: Bytes) -> Result<V, CodecError> {
        Ok(serde_json::from_slice(&bytes)?)
    }
}

/// [`Bytes`], stored as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Raw;

impl Codec<Bytes> for Raw {
    fn encode(&self, value: &Bytes) -> Result<Bytes, CodecError> {
        Ok(value.clone())
    }

    fn decode(&self, bytes: Bytes) -> Result<Bytes, CodecError> {
        Ok(bytes)
    }
}
