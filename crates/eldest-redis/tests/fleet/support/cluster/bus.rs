//! Relays for the cluster bus, which can cut one node off from the others in both directions.

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Where the first message on a connection has its sender's id.
const SENDER: std::ops::Range<usize> = 40..80;

/// The id of the node that is cut off, and the port of its relay.
type Isolated = Option<(String, u16)>;

#[derive(Default)]
pub(super) struct Bus(watch::Sender<Isolated>);

impl Bus {
    pub(super) fn isolate(&self, node: Isolated) {
        self.0.send_replace(node);
    }

    /// Returns the port of a new relay, which lasts as long as the runtime.
    pub(super) async fn relay_to(&self, upstream: u16) -> u16 {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, isolated) = (listener.local_addr().unwrap().port(), self.0.subscribe());
        tokio::spawn(async move {
            while let Ok((peer, _)) = listener.accept().await {
                tokio::spawn(carry(peer, (port, upstream), isolated.clone()));
            }
        });
        port
    }
}

async fn carry(
    mut peer: TcpStream,
    (port, upstream): (u16, u16),
    mut isolated: watch::Receiver<Isolated>,
) -> Option<()> {
    let mut header = [0; SENDER.end];
    peer.read_exact(&mut header).await.ok()?;
    let is_cut = |isolated: &Isolated| {
        (isolated.iter()).any(|(id, own)| *own == port || *id.as_bytes() == header[SENDER])
    };
    let relay = async {
        let mut node = TcpStream::connect(("127.0.0.1", upstream)).await?;
        peer.set_nodelay(true).and(node.set_nodelay(true))?;
        node.write_all(&header).await?;
        copy_bidirectional(&mut peer, &mut node).await
    };
    tokio::select! {
        biased;
        _ = isolated.wait_for(is_cut) => None,
        _ = relay => None,
    }
}
