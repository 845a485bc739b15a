//! Lookups that miss memory and hit Redis, beside bare commands through the same client.
//!
//! One caller makes 3,000 calls of each kind on each deployment, in alternating runs of 50. A cluster
//! refuses an `MGET` across slots, so its bare bulk read is a pipeline of `GET`s for each node. Round
//! trips are counted separately, as the primaries' reads from their sockets.

use std::time::Instant;

use eldest_redis::FleetCache;

use crate::deployment::{Bare, Deployment};
use crate::{Scale, TIME_TO_LIVE, begin_table, builder, fill, keys, median, tags_of, value};

const BULK: usize = 100;

/// Keys are read in a cycle that is longer than this, so memory never has the next one.
const MEMORY: u64 = 100;

#[derive(Clone, Copy)]
enum Call {
    BareGet,
    Get,
    GetWith,
    GetTagged,
    BareBulk,
    GetAll,
    GetAllTagged,
}

/// Each call, the row that it is compared with, and its targets on one server and on a cluster.
const ROWS: [(&str, Call, usize, [&str; 2]); 7] = [
    ("Bare `GET`", Call::BareGet, 0, ["", ""]),
    ("`get_async`", Call::Get, 0, ["1.3×", "1.3×"]),
    ("`get_with_async`", Call::GetWith, 0, ["1.3×", "1.3×"]),
    ("`get_async`, with tags", Call::GetTagged, 0, ["", ""]),
    ("Bare read of 100", Call::BareBulk, 4, ["", ""]),
    ("`get_all_async` of 100", Call::GetAll, 4, ["3×", ""]),
    ("The same, with tags", Call::GetAllTagged, 4, ["", ""]),
];

struct Reader {
    bare: Bare,
    cache: FleetCache<String>,
    tagged: FleetCache<String>,
    keys: std::iter::Cycle<std::vec::IntoIter<String>>,
}

impl Reader {
    async fn connect(deployment: &Deployment, keys: &[String]) -> Self {
        // No heartbeat comes within the run, to be counted as a round trip.
        let builder = |name| builder(&deployment.url(), name, MEMORY).max_staleness(TIME_TO_LIVE);
        Self {
            bare: deployment.connect_bare().await,
            cache: builder("hits").connect().await.unwrap(),
            tagged: (builder("tagged-hits").tags_of(tags_of).connect().await).unwrap(),
            keys: Vec::from(keys).into_iter().cycle(),
        }
    }

    /// Makes the call once, and returns the microseconds that it took.
    async fn time(&mut self, call: Call) -> f64 {
        let count = match call {
            Call::BareBulk | Call::GetAll | Call::GetAllTagged => BULK,
            _ => 1,
        };
        let keys = Vec::from_iter(self.keys.by_ref().take(count));
        let (key, is_cluster) = (&keys[0], self.bare.connections.len() > 1);
        let (node, began) = (self.bare.route(key), Instant::now());
        let connection = &mut self.bare.connections[node];
        match call {
            Call::BareGet => {
                let mut get = redis::cmd("GET");
                let _: String = get.arg(key).query_async(connection).await.unwrap();
            }
            Call::BareBulk if is_cluster => {
                let _: Vec<String> = self.bare.send_all(&keys, "GET", None::<u8>).await;
            }
            Call::BareBulk => {
                let mut get = redis::cmd("MGET");
                let _: Vec<String> = get.arg(&keys).query_async(connection).await.unwrap();
            }
            Call::Get => assert!(self.cache.get_async(key).await.is_some()),
            Call::GetTagged => assert!(self.tagged.get_async(key).await.is_some()),
            Call::GetWith => {
                let load = async { panic!("Redis has the key") };
                self.cache.get_with_async(key, load).await;
            }
            Call::GetAll => assert_eq!(self.cache.get_all_async(&keys).await.len(), BULK),
            Call::GetAllTagged => assert_eq!(self.tagged.get_all_async(&keys).await.len(), BULK),
        }
        began.elapsed().as_secs_f64() * 1e6
    }

    /// Over enough calls for the reads of the counting itself to round away.
    async fn round_trips(&mut self, deployment: &Deployment, call: Call, calls: usize) -> f64 {
        let before = deployment.total("total_reads_processed").await;
        for _ in 0..calls {
            self.time(call).await;
        }
        (deployment.total("total_reads_processed").await - before) / calls as f64
    }
}

type Times = [f64; ROWS.len()];

/// The median time of each row's call. The rows take turns, so that they share the noise.
async fn time_rows(mut readers: Vec<Reader>, rounds: usize, calls: usize) -> Vec<(Reader, Times)> {
    let mut samples = vec![ROWS.map(|_| Vec::new()); readers.len()];
    for _ in 0..rounds {
        for (reader, samples) in readers.iter_mut().zip(&mut samples) {
            for ((_, call, ..), samples) in ROWS.iter().zip(samples) {
                for _ in 0..calls {
                    samples.push(reader.time(*call).await);
                }
            }
        }
    }
    let times = samples.into_iter().map(|samples| samples.map(median));
    readers.into_iter().zip(times).collect()
}

pub async fn report(deployments: &[Deployment], scale: Scale) {
    // No whole number of rounds, or a cache would meet its last keys again.
    let keys = keys(scale.pick(10_000, 2_000));
    let mut readers = Vec::new();
    for deployment in deployments {
        let mut writer = Reader::connect(deployment, &keys).await;
        fill(&writer.cache, &keys).await;
        fill(&writer.tagged, &keys).await;
        writer.bare.send_all::<()>(&keys, "SET", value()).await;
        readers.push(Reader::connect(deployment, &keys).await);
    }

    let (rounds, calls) = scale.pick((60, 50), (1, 5));
    // In a task, as a server's handler is.
    let results = tokio::spawn(time_rows(readers, rounds, calls));

    begin_table(&[
        "Redis hit",
        "Round trips",
        "Median, µs",
        "Against bare",
        "Target",
    ]);
    for (index, (mut reader, times)) in results.await.unwrap().into_iter().enumerate() {
        let deployment = &deployments[index];
        for ((name, call, bare, targets), time) in ROWS.into_iter().zip(times) {
            let trips = reader.round_trips(deployment, call, 4 * calls).await;
            let (place, ratio, target) = (deployment.name(), time / times[bare], targets[index]);
            println!("| {place}: {name} | {trips:.0} | {time:.0} | {ratio:.2}× | {target} |");
        }
        let memory_hits = [reader.cache, reader.tagged].map(|cache| cache.stats().memory_hits);
        assert_eq!(memory_hits, [0, 0]);
    }
    println!("\nOn a cluster, a bulk read makes one round trip to each primary, side by side.");
}
