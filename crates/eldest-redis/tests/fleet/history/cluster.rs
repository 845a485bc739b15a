//! The faults of a cluster of three primaries and three replicas.

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::fleet::{Fleet, Moment};
use super::record::{Span, Target, Time, now};
use super::server::{OUTAGE, evict_one, repeat};
use super::{Deployment, data};
use crate::support::cluster::{Cluster, Node};
use crate::support::{ms, record};

/// Each strikes a primary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Its replica is behind, and is elected. It comes back as a replica.
    Kill,
    /// It thaws after its replica has been elected.
    Freeze,
    /// It is cut off from the other nodes, but not from the fleet, and its replica is elected.
    Partition,
    /// The same, but its replica takes over at once, while it still serves.
    Takeover,
    ManualFailover,
    /// From a snapshot, with no failover.
    Restart,
    /// Its connections fall silent, while another program removes keys.
    Silence,
    /// Its connections are cut, and its keys evicted, again and again.
    CutAndEvict,
    MoveSlots,
    /// A new node takes slots, gives them away, and leaves.
    AddAndRemoveNode,
}

pub const TESTS: &[(&str, &[Fault])] = {
    use Fault::*;
    &[
        ("cluster_crashes", &[Kill, Restart]),
        ("cluster_freezes", &[Freeze, Silence, ManualFailover]),
        ("cluster_partitions", &[Partition, Takeover]),
        (
            "cluster_resharding",
            &[MoveSlots, AddAndRemoveNode, CutAndEvict],
        ),
    ]
};

pub struct SixNodes(Cluster);

impl Deployment for SixNodes {
    type Fault = Fault;

    async fn start(random: &mut Rng) -> Self {
        let coverage = if random.bool() { "yes" } else { "no" };
        Self(Cluster::relayed(&format!("cluster-require-full-coverage {coverage}")).await)
    }

    fn url(&self, member: usize) -> String {
        self.0.nodes[member].url()
    }

    async fn strike(&mut self, fault: Fault, fleet: &Fleet, random: &mut Rng) {
        // Unless they are to elect a replica, nodes should not take a busy machine for a failure.
        let is_election = matches!(fault, Fault::Kill | Fault::Freeze | Fault::Partition);
        let patience = if is_election { 1000 } else { 5000 };
        for node in self.0.up() {
            set_node_timeout(node, patience).await;
        }
        let began = now();
        self.0.sync().await;
        let primary = random.choice(self.0.primaries().await).unwrap();
        let replica = self.0.replica_of(primary).await.unwrap();
        let mut strike = Strike {
            cluster: &mut self.0,
            fleet,
            random,
            began,
            primary,
            replica,
        };
        match fault {
            Fault::Kill | Fault::Freeze => strike.stop(fault).await,
            Fault::Partition | Fault::Takeover => strike.partition(fault).await,
            Fault::ManualFailover => strike.fail_over().await,
            Fault::Restart => strike.restart().await,
            Fault::Silence => strike.silence().await,
            Fault::CutAndEvict => strike.cut_and_evict().await,
            Fault::MoveSlots => strike.move_slots().await,
            Fault::AddAndRemoveNode => strike.add_and_remove_node().await,
        }
        self.0.settle().await;
    }
}

async fn set_node_timeout(node: &Node, millis: u32) {
    let line = format!("CONFIG SET cluster-node-timeout {millis}");
    node.server.run(&line).await;
}

struct Strike<'a> {
    cluster: &'a mut Cluster,
    fleet: &'a Fleet,
    random: &'a mut Rng,
    /// The replicas have every write that had returned by then.
    began: Time,
    primary: usize,
    replica: usize,
}

impl Strike<'_> {
    async fn write(&mut self, moment: Moment) {
        self.fleet.write_cold_keys(moment, self.random).await;
    }

    /// Has another program delete those of the moment's keys that this node owns.
    async fn delete(&self, moment: Moment, node: usize) {
        for key in moment.keys() {
            let slot = self.cluster.slot(&record(&key.to_string())).await;
            if self.cluster.owner(slot).await == node {
                let server = &self.cluster.nodes[node].server;
                self.fleet.delete(server, key).await;
            }
        }
    }

    async fn end_handover(&self) {
        self.cluster.allow_replication(self.replica).await;
        self.cluster.settle().await;
        let handover = Span::since(self.began);
        self.fleet.history.lock().handovers.push(handover);
    }

    async fn stop(&mut self, fault: Fault) {
        self.cluster
            .stop_replication(self.primary, self.replica)
            .await;
        sleep(ms(self.random.u64(..300))).await;
        self.write(Moment::Before).await;
        match fault {
            Fault::Kill => self.cluster.kill(self.primary),
            _ => self.cluster.freeze(self.primary),
        }
        self.fleet.note_loss_since(self.began);
        self.write(Moment::During).await;
        self.cluster.elect(self.replica).await;
        self.delete(Moment::After, self.replica).await;
        sleep(OUTAGE).await;

        // At first it will say that it is the primary, and may confirm writes.
        let returned = now();
        match fault {
            Fault::Kill => self.cluster.restart(self.primary).await,
            _ => self.cluster.thaw(self.primary),
        }
        self.end_handover().await;
        self.fleet.note_loss_since(returned);
    }

    async fn partition(&mut self, fault: Fault) {
        self.cluster
            .stop_replication(self.primary, self.replica)
            .await;
        self.write(Moment::Before).await;
        if fault == Fault::Takeover {
            // So that nothing but the other nodes can tell the fleet that it has been replaced.
            set_node_timeout(&self.cluster.nodes[self.primary], 60_000).await;
        }
        self.cluster.isolate(self.primary);
        self.write(Moment::During).await;
        match fault {
            Fault::Partition => self.cluster.elect(self.replica).await,
            _ => {
                (self
                    .cluster
                    .fail_over(self.replica, "CLUSTER FAILOVER TAKEOVER"))
                .await
            }
        }
        self.delete(Moment::After, self.replica).await;
        sleep(OUTAGE).await;

        set_node_timeout(&self.cluster.nodes[self.primary], 1000).await;
        self.cluster.rejoin(self.primary);
        self.end_handover().await;
        self.fleet.note_loss_since(self.began);
    }

    async fn fail_over(&mut self) {
        self.write(Moment::Before).await;
        let failover = self.cluster.fail_over(self.replica, "CLUSTER FAILOVER");
        tokio::join!(
            failover,
            self.fleet.write_cold_keys(Moment::During, self.random)
        );
        self.delete(Moment::After, self.replica).await;
        self.end_handover().await;
    }

    async fn restart(&mut self) {
        self.cluster.nodes[self.primary].server.run("SAVE").await;
        sleep(ms(self.random.u64(..300))).await;
        self.write(Moment::Before).await;
        self.cluster.kill(self.primary);
        self.fleet.note_loss_since(self.began);
        self.cluster.restart(self.primary).await;
        self.write(Moment::During).await;
        self.cluster.settle().await;
        self.write(Moment::After).await;
    }

    async fn silence(&mut self) {
        let node = &self.cluster.nodes[self.primary];
        let relay = node.relay.as_ref().unwrap();
        relay.swallow();
        self.delete(Moment::Before, self.primary).await;
        self.fleet
            .write_cold_keys(Moment::During, self.random)
            .await;
        sleep(OUTAGE).await;
        relay.open(&node.server);
        relay.cut();
        self.write(Moment::After).await;
    }

    async fn cut_and_evict(&mut self) {
        self.write(Moment::Before).await;
        let (node, mut own_random) = (&self.cluster.nodes[self.primary], self.random.fork());
        let disturb = async |random: &mut Rng| {
            if random.u8(..30) == 0 {
                node.server.run("CLIENT KILL TYPE normal").await;
            }
            evict_one(&node.server, random).await;
        };
        let writes = self.fleet.write_cold_keys(Moment::During, &mut own_random);
        tokio::join!(repeat(5, self.random, disturb), writes);
        self.write(Moment::After).await;
    }

    /// The slots of some of the keys, tags and logs. A key that is absent has one too.
    async fn busy_slots(&mut self, count: usize) -> Vec<u16> {
        let mut slots = Vec::new();
        for key in data::ALL {
            slots.push(self.cluster.slot(&record(&key.to_string())).await);
        }
        for log in 0..16 {
            slots.push(self.cluster.slot(&log.to_string()).await);
        }
        slots.sort_unstable();
        slots.dedup();
        self.random.shuffle(&mut slots);
        slots.truncate(count);
        slots
    }

    /// Moves them side by side, with writes at each step.
    async fn move_all(&mut self, slots: &[u16], to: usize, moments: &[Moment]) {
        let (mut moves, mut moments) = (Vec::new(), moments.iter());
        let mut pause = async || {
            if let Some(&moment) = moments.next() {
                self.fleet.write_cold_keys(moment, self.random).await;
            }
            sleep(ms(self.random.u64(100..400))).await;
        };
        for &slot in slots {
            if self.cluster.owner(slot).await != to {
                moves.push(self.cluster.begin_move(slot, to).await);
            }
        }
        pause().await;
        join_all(moves.iter().map(|each| each.migrate())).await;
        pause().await;
        // What was read there through `ASK` will hear of no change.
        self.cluster.nodes[to].relay.as_ref().unwrap().cut();
        for each in moves {
            each.finish().await;
        }
        pause().await;
        self.cluster.settle().await;
    }

    async fn move_slots(&mut self) {
        let slots = self.busy_slots(20).await;
        let (fleet, mut random) = (self.fleet, self.random.fork());
        let evict_all = async {
            if random.bool() {
                sleep(ms(random.u64(..800))).await;
                fleet.writer(&mut random).remove(Target::Everything).await;
            }
        };
        let moments = [Moment::Before, Moment::During, Moment::After];
        tokio::join!(self.move_all(&slots, self.primary, &moments), evict_all);
    }

    async fn add_and_remove_node(&mut self) {
        let (slots, node) = (self.busy_slots(10).await, self.cluster.add_node().await);
        (self.move_all(&slots, node, &[Moment::Before, Moment::During])).await;
        self.move_all(&slots, self.primary, &[]).await;
        self.cluster.remove_node(node).await;
        self.write(Moment::After).await;
    }
}
