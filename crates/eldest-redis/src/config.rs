//! The user's settings for values and loads, and the limits on them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use eldest::TagError;

use crate::{Codec, Error, ErrorKind, Refresh};

/// Nothing in Redis lives for ever: this is ten years.
pub(crate) const MAX_TIME_TO_LIVE: Duration = Duration::from_secs(3650 * 24 * 3600);

/// Redis counts in milliseconds.
pub(crate) const MIN_TIME_TO_LIVE: Duration = Duration::from_millis(1);

pub(crate) type OfEntry<V, R> = Box<dyn Fn(&str, &V) -> R + Send + Sync>;

/// Memory's index of tags has a handle too.
pub(crate) type TagsOf<V> = Arc<dyn Fn(&str, &V) -> Result<Vec<String>, TagError> + Send + Sync>;

#[derive(Clone, Copy)]
pub(crate) struct LeaseTerms {
    pub(crate) ttl: Duration,
    /// For how long it is renewed.
    pub(crate) longest: Duration,
    /// For how long nobody refreshes the value after a failure.
    pub(crate) pause: Duration,
}

pub(crate) struct Config<V> {
    pub(crate) codec: Box<dyn Codec<V>>,
    pub(crate) time_to_live: Duration,
    pub(crate) time_to_live_of: Option<OfEntry<V, Option<Duration>>>,
    pub(crate) refresh_after: Option<Duration>,
    pub(crate) refresh_after_of: Option<OfEntry<V, Option<Duration>>>,
    pub(crate) refresh_retry_after: Option<Duration>,
    pub(crate) refresher: Option<Box<dyn Fn(Refresh<V>) + Send + Sync>>,
    pub(crate) tags_of: Option<TagsOf<V>>,
    pub(crate) max_value_len: usize,
    pub(crate) lease: Duration,
    pub(crate) max_wait: Duration,
}

impl<V: 'static> Config<V> {
    pub(crate) fn ttl_of(&self, key: &str, value: &V) -> Duration {
        let own = (self.time_to_live_of.as_ref()).and_then(|derive| derive(key, value));
        own.unwrap_or(self.time_to_live).min(MAX_TIME_TO_LIVE)
    }

    pub(crate) fn refreshes(&self) -> bool {
        self.refresh_after.is_some() || self.refresh_after_of.is_some()
    }

    /// `None` if it is never refreshed.
    pub(crate) fn refresh_after(&self, key: &str, value: &V) -> Option<Duration> {
        let own = (self.refresh_after_of.as_ref()).and_then(|derive| derive(key, value));
        (own.or(self.refresh_after)).filter(|&age| age < MAX_TIME_TO_LIVE)
    }

    pub(crate) fn tags(&self, key: &str, value: &V) -> Result<Vec<String>, TagError> {
        (self.tags_of.as_ref()).map_or(Ok(Vec::new()), |tags_of| tags_of(key, value))
    }

    pub(crate) fn lease_terms(&self) -> LeaseTerms {
        let pause = self.refresh_retry_after.unwrap_or_default();
        LeaseTerms {
            ttl: self.lease,
            longest: self.max_wait,
            pause: pause.min(MAX_TIME_TO_LIVE),
        }
    }

    pub(crate) fn encode(&self, value: &V) -> Result<Bytes, Error> {
        let bytes = self.codec.encode(value).map_err(|error| {
            Error::new(
                ErrorKind::Codec,
                format!("the value does not encode: {error}"),
            )
        })?;
        check_len(
            "encoded value",
            bytes.len(),
            "max_value_len",
            self.max_value_len,
        )?;
        Ok(bytes)
    }
}

pub(crate) fn check_len(
    what: &str,
    len: usize,
    limit_name: &str,
    limit: usize,
) -> Result<(), Error> {
    if len <= limit {
        return Ok(());
    }
    let message = format!("the {what} has {len} bytes, and {limit_name} is {limit}");
    Err(Error::new(ErrorKind::TooLarge, message))
}
