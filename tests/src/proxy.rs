//! A TCP proxy that makes a link fail in the ways that networks do.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{io, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::{CancellationToken, DropGuard};

/// Connections are numbered from 0 as they arrive.
#[derive(Default)]
struct Faults {
    refusing: bool,
    black_hole: bool,
    delay: Duration,
    cut_below: u64,
    stranded_below: u64,
}

#[derive(Default)]
struct Link {
    faults: watch::Sender<Faults>,
    /// Where new connections go, if no longer to the first server.
    redirect: Mutex<Option<SocketAddr>>,
    connections: AtomicU64,
    to_server: AtomicU64,
    to_client: AtomicU64,
}

/// Forwards a loopback port to a server until it is dropped.
pub struct Proxy {
    address: SocketAddr,
    link: Arc<Link>,
    _stop: DropGuard,
}

impl Proxy {
    pub async fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (link, stop) = (Arc::<Link>::default(), CancellationToken::new());
        let proxy = Self {
            address: listener.local_addr().unwrap(),
            link: link.clone(),
            _stop: stop.clone().drop_guard(),
        };
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            loop {
                let Ok((client, _)) = listener.accept().await else {
                    continue;
                };
                let number = link.connections.fetch_add(1, SeqCst);
                let server = link.redirect.lock().unwrap().unwrap_or(server);
                tokio::spawn(
                    stop.clone()
                        .run_until_cancelled_owned(link.clone().carry(number, client, server)),
                );
            }
        }));
        proxy
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Sends new connections elsewhere and leaves the open ones, as a change in the DNS does.
    pub fn redirect(&self, server: SocketAddr) {
        *self.link.redirect.lock().unwrap() = Some(server);
    }

    /// Closes the open connections, and each new one as it arrives.
    pub fn cut(&self) {
        self.link
            .faults
            .send_modify(|faults| (faults.refusing, faults.cut_below) = (true, self.connections()));
    }

    /// Delivers nothing, not even a close, in either direction. As with TCP, what was sent arrives
    /// after healing.
    pub fn black_hole(&self) {
        self.link
            .faults
            .send_modify(|faults| faults.black_hole = true);
    }

    /// Silences the open connections for good while new ones work, as a load balancer that has lost
    /// its state does.
    pub fn strand(&self) {
        self.link
            .faults
            .send_modify(|faults| faults.stranded_below = self.connections());
    }

    /// Adds this latency in each direction.
    pub fn delay(&self, delay: Duration) {
        self.link.faults.send_modify(|faults| faults.delay = delay);
    }

    /// Ends a cut, a black hole and a delay.
    pub fn heal(&self) {
        let heal = |faults: &mut Faults| {
            (faults.refusing, faults.black_hole, faults.delay) = (false, false, Duration::ZERO);
        };
        self.link.faults.send_modify(heal);
    }

    /// How many connections have arrived, refused ones included.
    pub fn connections(&self) -> u64 {
        self.link.connections.load(SeqCst)
    }

    /// Bytes that clients have sent, delivered or not.
    pub fn bytes_to_server(&self) -> u64 {
        self.link.to_server.load(SeqCst)
    }

    /// Bytes that the server has sent, delivered or not.
    pub fn bytes_to_client(&self) -> u64 {
        self.link.to_client.load(SeqCst)
    }
}

impl Link {
    async fn carry(
        self: Arc<Self>,
        number: u64,
        mut client: TcpStream,
        server: SocketAddr,
    ) -> io::Result<()> {
        let forward = async {
            let mut server = TcpStream::connect(server).await?;
            client.set_nodelay(true).and(server.set_nodelay(true))?;
            let ((from_client, to_client), (from_server, to_server)) =
                (client.split(), server.split());
            let up = self.pump(number, from_client, to_server, &self.to_server);
            let down = self.pump(number, from_server, to_client, &self.to_client);
            tokio::try_join!(up, down).map(drop)
        };
        tokio::select! {
            biased;
            () = self.when(|faults| faults.refusing || number < faults.cut_below) => Ok(()),
            result = forward => result,
        }
    }

    async fn pump(
        &self,
        number: u64,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        count: &AtomicU64,
    ) -> io::Result<()> {
        // Reading runs ahead of writing, so that a delay is latency and does not add up.
        let (queue, mut queued) = mpsc::channel(256);
        let read = async move {
            let mut buffer = vec![0; 16 * 1024];
            while let Ok(length @ 1..) = from.read(&mut buffer).await {
                count.fetch_add(length as u64, SeqCst);
                let due = Instant::now() + self.faults.borrow().delay;
                let _ = queue.send((due, buffer[..length].to_vec())).await;
            }
            Ok(())
        };
        let write = async {
            let open = || self.when(|faults| !faults.black_hole && number >= faults.stranded_below);
            while let Some((due, bytes)) = queued.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                open().await;
                to.write_all(&bytes).await?;
            }
            open().await;
            to.shutdown().await
        };
        tokio::try_join!(read, write).map(drop)
    }

    async fn when(&self, condition: impl FnMut(&Faults) -> bool) {
        let _ = self.faults.subscribe().wait_for(condition).await;
    }
}
