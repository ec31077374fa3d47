//! The network's host ends, with the test in the place of a card. All peers are sockets of the test's own, on loopback.

mod cables;
mod gateway;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use retake_host::OptionList;
use retake_host::network::{Hub, Netdev, OpenNetdev, Port};

/// Only a test that is going to fail waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

struct Card {
    port: Port,
    woken: Receiver<()>,
    /// The address that the end said it listens on.
    told: Option<SocketAddr>,
    _end: OpenNetdev,
}

impl Card {
    fn on(options: &str) -> Card {
        let mut list = OptionList::parse(options, Some("type"));
        let netdev = Netdev::parse(&list.take("type").unwrap(), &mut list).unwrap();
        list.finish().unwrap();
        Card::plugged_into(&netdev)
    }

    fn plugged_into(netdev: &Netdev) -> Card {
        let (hub, (wake, woken), told) = (Hub::default(), channel(), RefCell::new(None));
        let port = hub.port();
        port.set_waker(move || wake.send(()).unwrap_or(()));
        let end = netdev.open(hub.port(), &|text| *told.borrow_mut() = text.rsplit(' ').next().unwrap().parse().ok());
        Card { port, woken, _end: end.unwrap(), told: told.take() }
    }

    fn receive(&self) -> Vec<u8> {
        loop {
            match self.port.receive() {
                Some(frame) => return frame,
                None => self.woken.recv_timeout(PATIENCE).unwrap(),
            }
        }
    }
}
