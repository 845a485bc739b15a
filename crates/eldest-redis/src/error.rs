//! What can go wrong with connecting and writing. Lookups do not fail.

use std::fmt;

use redis::RedisError;

/// Why a connection or a write failed. Its text never contains a password.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The sorts of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or URL is missing, malformed or out of range.
    Config,
    /// There is no connection to a primary, or it broke or fell silent.
    Unreachable,
    /// Redis answered with an error: a wrong password, a missing permission or no memory, say.
    Refused,
    /// The server is of another kind than the settings say, is older than Redis 7, or does not offer
    /// tracking.
    Unsupported,
    /// The key, the encoded value or its tags are over their limit.
    TooLarge,
    /// The [`Codec`](crate::Codec) could not convert the value.
    Codec,
}

impl Error {
    /// What sort of failure this is.
    #[must_use]
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub(crate) fn config(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    pub(crate) fn tags(error: eldest::TagError) -> Self {
        Self::new(ErrorKind::TooLarge, error.to_string())
    }

    pub(crate) fn unreachable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unreachable, message)
    }

    pub(crate) fn unexpected_reply(command: &str) -> Self {
        let message = format!("the server's reply to {command} is not what Redis sends");
        Self::new(ErrorKind::Unsupported, message)
    }

    pub(crate) fn from_redis(error: impl Into<RedisError>) -> Self {
        let error = error.into();
        let Some(code) = error.code() else {
            let kind = match error.kind() {
                redis::ErrorKind::InvalidClientConfig => ErrorKind::Config,
                redis::ErrorKind::RESP3NotSupported => ErrorKind::Unsupported,
                redis::ErrorKind::AuthenticationFailed => ErrorKind::Refused,
                _ => ErrorKind::Unreachable,
            };
            return Self::new(kind, without_arguments(&error.to_string()));
        };
        let detail = without_arguments(error.detail().unwrap_or_default());
        Self::new(ErrorKind::Refused, format!("Redis said {code} {detail}"))
    }

    pub(crate) fn context(self, context: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{context}: {self}"))
    }
}

/// A server that lacks a command quotes its arguments back, and `HELLO`'s include the password.
fn without_arguments(message: &str) -> &str {
    let quoted = message.split_once(", with args beginning with");
    quoted.map_or(message, |(before, _)| before)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
