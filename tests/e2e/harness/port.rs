use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

/// A free TCP port that stays ours while a server is stopped and started again.
///
/// It lies below the range that outgoing connections use, and holding its UDP twin keeps other tests off it.
pub struct Port(UdpSocket);

impl Port {
    pub fn claim() -> Self {
        let candidates = (0..1000).map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(12_000..32_000)));
        let mut free = candidates.filter_map(|at| UdpSocket::bind(at).ok().filter(|_| TcpListener::bind(at).is_ok()));
        Self(free.next().expect("no free port"))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}
