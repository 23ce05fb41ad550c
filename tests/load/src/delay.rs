//! `delay`. It runs on threads, since tokio's timers round up to a millisecond.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{sync::mpsc, thread};

/// Pieces on their way in one direction.
const UNDER_WAY: usize = 1024;

#[derive(clap::Args)]
pub struct Flags {
    #[arg(long, value_name = "IP:PORT")]
    to: SocketAddr,
    /// What a round trip gains, in milliseconds
    #[arg(long)]
    millis: u64,
}

/// Prints `listening tcp=ADDRESS`, which is a free port on loopback.
pub fn run(flags: &Flags) -> anyhow::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("listening tcp={}", listener.local_addr()?);
    let one_way = Duration::from_millis(flags.millis) / 2;
    for client in listener.incoming() {
        let client = client?;
        let server = TcpStream::connect(flags.to)?;
        carry(client.try_clone()?, server.try_clone()?, one_way)?;
        carry(server, client, one_way)?;
    }
    Ok(())
}

fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (send, pieces) = mpsc::sync_channel::<(Instant, Vec<u8>)>(UNDER_WAY);
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let piece = (Instant::now() + delay, buffer[..length].to_vec());
            if send.send(piece).is_err() {
                return;
            }
        }
    });
    thread::spawn(move || {
        for (due, piece) in pieces {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&piece).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
    Ok(())
}
