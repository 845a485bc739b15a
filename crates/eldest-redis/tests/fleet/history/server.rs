//! The faults of one server, which each member reaches through a relay of its own.

use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::fleet::{Fleet, MEMBERS, Moment};
use super::record::{Span, Target, now};
use super::{Deployment, MAX_STALENESS, data};
use crate::support::ms;
use crate::support::relay::Relay;
use crate::support::server::Server;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Cut,
    Delay,
    Swallow,
    /// Of the member whose calls do not notice.
    SwallowUnnoticed,
    /// Records, tags and logs go at random, as do the scripts.
    Evict,
    Full,
    Freeze,
    /// From a snapshot.
    Restart,
}

pub const TESTS: &[(&str, &[Fault])] = {
    use Fault::*;
    &[
        ("network_faults", &[Cut, Delay, Swallow, SwallowUnnoticed]),
        ("server_faults", &[Evict, Full, Freeze, Restart]),
    ]
};

/// Long enough for a value to be served too late.
pub const OUTAGE: Duration = MAX_STALENESS.saturating_add(ms(300));

pub struct OneServer {
    server: Server,
    relays: Vec<Relay>,
}

/// Disturbs again and again for the length of an outage, at most `pause` milliseconds apart.
pub async fn repeat(pause: u64, random: &mut Rng, mut disturb: impl AsyncFnMut(&mut Rng)) {
    let ends = now() + OUTAGE;
    while now() < ends {
        disturb(random).await;
        sleep(ms(random.u64(..pause))).await;
    }
}

/// Spares the cold keys, whose loss would hide what a fault does to them.
pub async fn evict_one(server: &Server, random: &mut Rng) {
    let name: Option<Vec<u8>> = server.ask(&["RANDOMKEY"]).await;
    let is_cold = |name: &Vec<u8>| {
        data::COLD
            .into_iter()
            .any(|key| name.ends_with(format!(":{key}").as_bytes()))
    };
    if let Some(name) = name.filter(|name| !is_cold(name)) {
        let (mut connection, mut delete) = (server.connect().await.unwrap(), redis::cmd("DEL"));
        // On a busy machine a cluster may be down for a moment.
        let _ = delete.arg(name).exec_async(&mut connection).await;
    }
    if random.u8(..30) == 0 {
        server.run("SCRIPT FLUSH").await;
    }
}

impl Deployment for OneServer {
    type Fault = Fault;

    async fn start(_: &mut Rng) -> Self {
        let server = Server::start().await;
        let relays = join_all((0..MEMBERS).map(|_| Relay::to(&server))).await;
        Self { server, relays }
    }

    fn url(&self, member: usize) -> String {
        self.relays[member].url()
    }

    async fn strike(&mut self, fault: Fault, fleet: &Fleet, random: &mut Rng) {
        let victim = match fault {
            Fault::SwallowUnnoticed => fleet.quiet_member(),
            _ => fleet.writer(random).loader.member,
        };
        let (server, relay) = (&mut self.server, &self.relays[victim]);
        let (began, mut own_random) = (now(), random.fork());
        if matches!(fault, Fault::Restart) {
            server.run("SAVE").await;
        }
        sleep(ms(random.u64(..300))).await;
        fleet.write_cold_keys(Moment::Before, random).await;

        let writes = fleet.write_cold_keys(Moment::During, &mut own_random);
        match fault {
            Fault::Cut => _ = tokio::join!(repeat(300, random, async |_| relay.cut()), writes),
            Fault::Delay => {
                let delay = async |random: &mut Rng| relay.delay(ms(random.u64(..250)));
                tokio::join!(repeat(300, random, delay), writes);
            }
            Fault::Swallow | Fault::SwallowUnnoticed => {
                relay.swallow();
                let silenced = now();
                writes.await;
                sleep(OUTAGE).await;
                let key = Target::Key(data::HOT.start);
                fleet.member(victim).remove(key).await;
                let silence = (victim, Span::since(silenced));
                fleet.history.lock().silences.push(silence);
                relay.cut();
            }
            Fault::Evict => {
                let evict = async |random: &mut Rng| evict_one(server, random).await;
                tokio::join!(repeat(5, random, evict), writes);
            }
            Fault::Full => {
                server.run("CONFIG SET maxmemory 1").await;
                tokio::join!(sleep(OUTAGE), writes);
                server.run("CONFIG SET maxmemory 0").await;
            }
            Fault::Freeze => {
                server.freeze();
                tokio::join!(sleep(OUTAGE), writes);
                server.thaw();
            }
            Fault::Restart => {
                server.kill();
                fleet.note_loss_since(began);
                writes.await;
                server.restart().await;
            }
        }
        relay.open(server);
        fleet.write_cold_keys(Moment::After, random).await;
    }
}
