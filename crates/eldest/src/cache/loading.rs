//! Loading a key once for all who want it.
//!
//! A caller that needs a value probes under its shard's lock. It hits, or records a load of the key as
//! *in flight* and runs it, or finds another's and waits for that. A load is in one of these states:
//!
//! | State | Reached when | Its waiters | The entry |
//! |---|---|---|---|
//! | Running | Its caller has recorded it | May join | Is absent, due or rejected |
//! | Overtaken | The key is written or removed meanwhile | Stay, but no more join | Is the writer's |
//! | Overdue | It is older than `max_wait` | Blocking ones probe again, and the key's next load to end answers the rest, or has them probe again | Is as before |
//! | Stored | A running loader gives a value | Share it | Is that value |
//! | Refused | An overtaken loader gives a value | Share it | Stays; the value is a `Conflict` |
//! | Void | Its value has a tag that was removed meanwhile | Probe again | Stays; the value is a `Conflict` |
//! | Absent | The loader says that there is none | Share that, if they can | Goes, unless overtaken |
//! | Failed | The loader gives an error | Share it, if their type | Stays |
//! | Abandoned | It panics, or is dropped | Probe again | Stays |
//!
//! User code that runs while its thread has a load in flight might load that key and wait for ever. So
//! it runs as `Activity::Loading`, which makes that a panic, and the load's own notifications wait for
//! its end.

mod begin;
mod bulk;
mod end;
mod future;
mod get_with;
mod lookup;
mod owned;
mod refresh;
mod request;
pub(crate) mod steps;
mod waiters;

pub(super) use end::LoadToken;
pub use lookup::Lookup;
pub use refresh::Refresh;
pub(crate) use refresh::Refresher;
pub use request::{Found, Source};
