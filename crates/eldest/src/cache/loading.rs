//! Loading a key once for all who want it.
//!
//! A caller that needs a value takes a *turn* under its shard's lock. It hits, or claims the key and
//! *leads* a load, or finds another's claim and *waits* on its flight. A load is in one of these
//! states:
//!
//! | State | Reached when | Its waiters | The entry |
//! |---|---|---|---|
//! | Running | The leader has claimed the key | May join | Is absent, due or rejected |
//! | Overtaken | The key is written or removed meanwhile | Stay, but no more join | Is the writer's |
//! | Stored | A running loader gives a value | Share it | Is that value |
//! | Refused | An overtaken loader gives a value | Share it | Stays; the value is a `Conflict` |
//! | Absent | The loader says that there is none | Share that, if they can | Goes, unless overtaken |
//! | Failed | The loader gives an error | Share it, if their type | Stays |
//! | Abandoned | It panics, or is dropped | Take another turn | Stays |
//!
//! User code that runs while its thread holds a claim might load that key and wait for ever. So it
//! runs as `Activity::Loading`, which makes that a panic, and the load's own notifications wait for
//! the claim's end.

mod bulk;
mod flight;
mod future;
mod get_with;
mod lookup;
mod refresh;
mod request;
mod ticket;
mod turn;

pub use lookup::Lookup;
pub use refresh::Refresh;
pub(crate) use refresh::Refresher;
pub use request::{Found, Source};
pub(crate) use ticket::Retry;
pub(super) use ticket::Ticket;
