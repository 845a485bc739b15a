//! A Redis Cluster of our own, on loopback: three primaries and three replicas at first.
//!
//! Nodes are known by their index. No replica takes over unless it is told that it may, so a busy
//! machine causes no failover that a test did not ask for. The benchmark and the demo use this too.

#[path = "cluster/bus.rs"]
mod bus;

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::relay::Relay;
use super::server::{Server, unused_port};
use bus::Bus;

pub const PRIMARIES: usize = 3;
const SLOTS: usize = 16_384;

const CONFIG: &str = "
    cluster-enabled yes
    cluster-announce-ip 127.0.0.1
    cluster-node-timeout 1000
    cluster-replica-no-failover yes
    cluster-replica-validity-factor 0
    cluster-migration-barrier 100
    repl-diskless-sync-delay 0
    repl-ping-replica-period 1";

pub struct Node {
    pub server: Server,
    pub id: String,
    /// In a relayed cluster, what the node announces to clients and to its replicas.
    pub relay: Option<Relay>,
    /// Whether it is waited for and asked: it is not killed, frozen, isolated or removed.
    is_up: bool,
    bus_port: u16,
}

impl Node {
    /// The one that it announces.
    pub fn port(&self) -> u16 {
        (self.relay.as_ref()).map_or(self.server.port, |relay| relay.port)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port())
    }

    /// Valkey refuses `CLUSTER SETSLOT` if a replica is slow to confirm it.
    async fn set_slot(&self, line: &str) -> redis::RedisResult<()> {
        let words = Vec::from_iter(line.split(' '));
        loop {
            match self.server.try_run(&words).await {
                Err(error) if error.code() == Some("NOREPLICAS") => {}
                outcome => return outcome,
            }
        }
    }

    pub async fn is_primary(&self) -> bool {
        self.server.info("role").await.unwrap() == "master"
    }
}

/// A line of `CLUSTER NODES`.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Listing {
    node: Option<usize>,
    primary: Option<usize>,
    is_suspect: bool,
    slots: Vec<(u16, u16)>,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    config: String,
    bus: Option<Bus>,
}

impl Cluster {
    /// Nodes 0 to 2 are the primaries, and node `n + 3` is the replica of node `n`.
    pub async fn start() -> Self {
        Self::with("").await
    }

    /// `config` is more lines for each node's configuration file.
    pub async fn with(config: &str) -> Self {
        Self::form(config, None).await
    }

    /// With a relay in front of each node, and a bus from which one can be [isolated](Self::isolate).
    pub async fn relayed(config: &str) -> Self {
        Self::form(config, Some(Bus::default())).await
    }

    async fn form(config: &str, bus: Option<Bus>) -> Self {
        let (nodes, config) = (Vec::new(), format!("{CONFIG}\n{config}"));
        let mut cluster = Self { nodes, config, bus };
        cluster.nodes = join_all((0..2 * PRIMARIES).map(|_| cluster.launch())).await;
        for (index, Node { server, .. }) in cluster.nodes.iter().enumerate() {
            let epoch = format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1);
            server.run(&epoch).await;
            if index < PRIMARIES {
                let (first, end) = (index * SLOTS / PRIMARIES, (index + 1) * SLOTS / PRIMARIES);
                let slots = format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1);
                server.run(&slots).await;
            }
        }
        for index in 0..cluster.nodes.len() {
            cluster.introduce(index).await;
        }
        for primary in 0..PRIMARIES {
            cluster.replicate(primary + PRIMARIES, primary).await;
        }
        cluster.settle().await;
        cluster
    }

    async fn launch(&self) -> Node {
        let mut bus_port = unused_port();
        let (mut config, mut relay) = (format!("{}\ncluster-port {bus_port}", self.config), None);
        if let Some(bus) = &self.bus {
            bus_port = bus.relay_to(bus_port).await;
            let port = relay.insert(Relay::closed().await).port;
            config += &format!("\ncluster-announce-port {port}");
            config += &format!("\ncluster-announce-bus-port {bus_port}");
        }
        let server = Server::with(&config).await;
        relay.iter().for_each(|relay| relay.open(&server));
        Node {
            id: server.ask(&["CLUSTER", "MYID"]).await,
            server,
            relay,
            is_up: true,
            bus_port,
        }
    }

    /// To every node before it, which is quicker than gossip.
    async fn introduce(&self, node: usize) {
        for other in self.nodes[..node].iter().filter(|other| other.is_up) {
            let meet = format!("CLUSTER MEET 127.0.0.1 {} {}", other.port(), other.bus_port);
            self.nodes[node].server.run(&meet).await;
        }
    }

    pub async fn replicate(&self, replica: usize, primary: usize) {
        let words = ["CLUSTER", "REPLICATE", &self.nodes[primary].id];
        let server = &self.nodes[replica].server;
        let is_accepted = async || server.try_run::<()>(&words).await.is_ok();
        self.until("the replica knows its primary", is_accepted)
            .await;
    }

    pub fn url(&self) -> String {
        self.up().next().unwrap().url()
    }

    pub fn up(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_up)
    }

    async fn listings(&self, node: &Node) -> Vec<Listing> {
        let text: String = node.server.ask(&["CLUSTER", "NODES"]).await;
        let index = |id: &str| self.nodes.iter().position(|node| node.id == id);
        let range = |word: &&str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            Some((first.parse().ok()?, last.parse().ok()?))
        };
        let mut listings = Vec::from_iter(text.lines().map(|line| {
            let words = Vec::from_iter(line.split(' '));
            Listing {
                node: index(words[0]),
                primary: index(words[3]),
                is_suspect: (words[2].split(',')).any(|flag| flag.starts_with("fail")),
                slots: words[8..].iter().filter_map(range).collect(),
            }
        }));
        listings.sort();
        listings
    }

    async fn layout(&self) -> Vec<Listing> {
        self.listings(self.up().next().unwrap()).await
    }

    /// The nodes that have slots.
    pub async fn primaries(&self) -> Vec<usize> {
        let listings = self.layout().await.into_iter();
        let owners = listings.filter(|listing| !listing.slots.is_empty());
        owners.filter_map(|listing| listing.node).collect()
    }

    pub async fn slots_of(&self, node: usize) -> Vec<RangeInclusive<u16>> {
        let listings = self.layout().await.into_iter();
        let own = listings.filter(|listing| listing.node == Some(node));
        let ranges = own.flat_map(|listing| listing.slots);
        ranges.map(|(first, last)| first..=last).collect()
    }

    /// `name` is a key's whole name in Redis.
    pub async fn slot(&self, name: &str) -> u16 {
        let server = &self.up().next().unwrap().server;
        server.ask(&["CLUSTER", "KEYSLOT", name]).await
    }

    pub async fn owner(&self, slot: u16) -> usize {
        let has_it = |listing: &Listing| {
            (listing.slots.iter()).any(|&(first, last)| (first..=last).contains(&slot))
        };
        let listing = self.layout().await.into_iter().find(has_it);
        listing.and_then(|listing| listing.node).unwrap()
    }

    pub async fn replica_of(&self, primary: usize) -> Option<usize> {
        let mut listings = self.layout().await.into_iter();
        listings.find(|it| it.primary == Some(primary))?.node
    }

    /// Waits until the nodes that are up agree, serve their slots, and follow their primaries.
    pub async fn settle(&self) {
        let is_up = |node: Option<usize>| node.is_some_and(|node| self.nodes[node].is_up);
        let is_settled = async || {
            let mut layouts = Vec::new();
            for node in self.up() {
                let mut layout = self.listings(node).await;
                layout.retain(|it| is_up(it.node) || !it.slots.is_empty());
                let info: String = node.server.ask(&["CLUSTER", "INFO"]).await;
                let link = node.server.info("master_link_status").await;
                if layout.len() != self.up().count()
                    || layout.iter().any(|listing| listing.is_suspect)
                    || !info.contains("cluster_state:ok")
                    || link.is_some_and(|status| status != "up")
                {
                    return false;
                }
                layouts.push(layout);
            }
            layouts.iter().all(|layout| *layout == layouts[0])
        };
        self.until("the cluster settles", is_settled).await;
    }

    /// Waits until each replica has every write that its primary had when this was called.
    pub async fn sync(&self) {
        let offset = async |node: usize| -> u64 {
            let offset = self.nodes[node].server.info("master_repl_offset").await;
            offset.unwrap().parse().unwrap()
        };
        for listing in self.layout().await {
            if let (Some(replica), Some(primary)) = (listing.node, listing.primary)
                && self.nodes[replica].is_up
            {
                let wanted = offset(primary).await;
                let is_synced = async || offset(replica).await >= wanted;
                self.until("the replica catches up", is_synced).await;
            }
        }
    }

    /// Keeps the replica from hearing of any more writes, by giving it a password that is wrong.
    pub async fn stop_replication(&self, primary: usize, replica: usize) {
        let [primary, replica] = [primary, replica].map(|node| &self.nodes[node].server);
        replica.run("CONFIG SET masterauth wrong").await;
        primary.run("CLIENT KILL TYPE replica").await;
    }

    /// Lets the node follow a primary again.
    pub async fn allow_replication(&self, node: usize) {
        let words = ["CONFIG", "SET", "masterauth", ""];
        self.nodes[node].server.ask::<()>(&words).await;
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node].server.kill();
        self.nodes[node].is_up = false;
    }

    /// Kills it if it is running. It comes back with its last snapshot.
    pub async fn restart(&mut self, node: usize) {
        self.nodes[node].server.restart().await;
        self.nodes[node].is_up = true;
    }

    pub fn freeze(&mut self, node: usize) {
        self.nodes[node].server.freeze();
        self.nodes[node].is_up = false;
    }

    pub fn thaw(&mut self, node: usize) {
        self.nodes[node].server.thaw();
        self.nodes[node].is_up = true;
    }

    /// Cuts it off from the bus of a relayed cluster. Clients and replicas still reach it.
    pub fn isolate(&mut self, node: usize) {
        let node = &mut self.nodes[node];
        (self.bus.as_ref().unwrap()).isolate(Some((node.id.clone(), node.bus_port)));
        node.is_up = false;
    }

    pub fn rejoin(&mut self, node: usize) {
        self.bus.as_ref().unwrap().isolate(None);
        self.nodes[node].is_up = true;
    }

    /// Waits for the cluster to elect this replica by itself, since its primary has failed.
    pub async fn elect(&self, replica: usize) {
        let node = &self.nodes[replica];
        let setting = "CONFIG SET cluster-replica-no-failover";
        node.server.run(&format!("{setting} no")).await;
        let is_elected = async || node.is_primary().await;
        self.until("the replica is elected", is_elected).await;
        node.server.run(&format!("{setting} yes")).await;
        self.settle().await;
    }

    /// `command` is `CLUSTER FAILOVER`, perhaps with `FORCE` or `TAKEOVER`.
    pub async fn fail_over(&self, replica: usize, command: &str) {
        let (node, mut asked) = (&self.nodes[replica], None::<Instant>);
        let is_promoted = async || {
            // The replica gives up after five seconds.
            if asked.is_none_or(|asked| asked.elapsed() > Duration::from_secs(6)) {
                let words = Vec::from_iter(command.split(' '));
                let reply = node.server.try_run::<()>(&words).await;
                asked = reply.is_ok().then(Instant::now);
            }
            node.is_primary().await
        };
        self.until("the replica takes over", is_promoted).await;
        self.settle().await;
    }

    /// Starts a primary that has no slots.
    pub async fn add_node(&mut self) -> usize {
        let node = self.launch().await;
        self.nodes.push(node);
        self.introduce(self.nodes.len() - 1).await;
        self.settle().await;
        self.nodes.len() - 1
    }

    /// It must have no slots and no replicas.
    pub async fn remove_node(&mut self, node: usize) {
        self.kill(node);
        for other in self.up() {
            let forget = format!("CLUSTER FORGET {}", self.nodes[node].id);
            // A newer server may have heard from the others first.
            let words = Vec::from_iter(forget.split(' '));
            let _ = other.server.try_run::<()>(&words).await;
        }
    }

    pub async fn move_slot(&self, slot: u16, to: usize) {
        self.begin_move(slot, to).await.finish().await;
    }

    /// Marks the slot as migrating, and moves no key yet.
    pub async fn begin_move(&self, slot: u16, to: usize) -> Move<'_> {
        let (from, to) = (&self.nodes[self.owner(slot).await], &self.nodes[to]);
        let importing = format!("CLUSTER SETSLOT {slot} IMPORTING {}", from.id);
        to.set_slot(&importing).await.unwrap();
        let migrating = format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.id);
        from.set_slot(&migrating).await.unwrap();
        Move {
            cluster: self,
            slot,
            from,
            to,
        }
    }

    async fn until(&self, what: &str, mut holds: impl AsyncFnMut() -> bool) {
        let began = Instant::now();
        while !holds().await {
            if began.elapsed() > Duration::from_secs(40) {
                let layouts = join_all(self.up().map(|node| self.listings(node))).await;
                panic!("timed out until {what}: {layouts:?}");
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    }
}

/// A slot that is migrating.
pub struct Move<'a> {
    cluster: &'a Cluster,
    slot: u16,
    from: &'a Node,
    to: &'a Node,
}

impl Move<'_> {
    /// Moves all its keys, so that the old node answers `ASK`.
    pub async fn migrate(&self) {
        let mut from = self.from.server.connect().await.unwrap();
        loop {
            let mut list = redis::cmd("CLUSTER");
            list.arg(("GETKEYSINSLOT", self.slot, 100));
            let names: Vec<Vec<u8>> = list.query_async(&mut from).await.unwrap();
            if names.is_empty() {
                return;
            }
            let mut migrate = redis::cmd("MIGRATE");
            migrate.arg(("127.0.0.1", self.to.server.port, "", 0, 30_000, "KEYS"));
            migrate.arg(names).exec_async(&mut from).await.unwrap();
        }
    }

    /// Tells the new owner, the old one, and the other primaries, as `redis-cli` does.
    pub async fn finish(self) {
        self.migrate().await;
        let line = format!("CLUSTER SETSLOT {} NODE {}", self.slot, self.to.id);
        self.to.set_slot(&line).await.unwrap();
        for node in [self.from].into_iter().chain(self.cluster.up()) {
            // Replicas refuse, as does a node that has become one on losing its last slot.
            let _ = node.set_slot(&line).await;
        }
    }
}
