use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use crate::Card;

#[test]
fn a_slow_card_loses_nothing_from_a_stream() {
    let listener = Card::on("socket,listen=:0");
    let caller = Card::on(&format!("socket,connect={}", listener.told.unwrap()));
    let frames = || (0..8000).map(|index: usize| vec![index as u8; 14 + index % 3000]);
    frames().for_each(|frame| caller.port.send(frame));
    assert!(frames().all(|frame| listener.receive() == frame));
    listener.port.send(vec![7; 60]);
    assert_eq!(caller.receive(), [7; 60]);
}

#[test]
fn a_peer_that_talks_nonsense_makes_way_for_the_next() {
    let card = Card::on("socket,listen=:0");
    assert!(card.told.unwrap().ip().is_loopback());
    let [mut first, mut second] = [(); 2].map(|()| TcpStream::connect(card.told.unwrap()).unwrap());
    first.write_all(&[0xff; 4]).unwrap();
    second.write_all(b"\0\0\0\x02hi").unwrap();
    assert_eq!(card.receive(), b"hi");
    card.port.send(b"ho".to_vec());
    let mut answer = [0; 6];
    second.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"\0\0\0\x02ho");
}

#[test]
fn a_datagram_is_a_frame() {
    let (peer, mut buffer) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 99]);
    let card = Card::on(&format!("socket,udp={},localaddr=:0", peer.local_addr().unwrap()));
    card.port.send(vec![1; 60]);
    let (length, from) = peer.recv_from(&mut buffer).unwrap();
    assert_eq!(buffer[..length], [1; 60]);
    peer.send_to(&[2; 70], from).unwrap();
    assert_eq!(card.receive(), [2; 70]);
}

#[test]
fn members_of_a_group_on_loopback_hear_each_other_and_not_themselves() {
    let reserved = UdpSocket::bind("127.0.0.1:0").unwrap();
    let options = format!("socket,mcast=239.255.0.1:{},localaddr=127.0.0.1", reserved.local_addr().unwrap().port());
    let [first, second] = [(); 2].map(|()| Card::on(&options));
    first.port.send(vec![1; 60]);
    assert_eq!(second.receive(), [1; 60]);
    second.port.send(vec![2; 60]);
    assert_eq!(first.receive(), [2; 60]);
}

#[test]
fn a_tap_can_be_an_inherited_descriptor() {
    let ((ours, theirs), mut buffer) = (UnixDatagram::pair().unwrap(), [0; 99]);
    let card = Card::on(&format!("tap,fd={}", theirs.as_raw_fd()));
    // More than the socket holds at once.
    (0..2000).for_each(|index| card.port.send(vec![index as u8; 60]));
    for index in 0..2000 {
        assert_eq!((ours.recv(&mut buffer).unwrap(), buffer[0]), (60, index as u8));
    }
    ours.send(&[3; 80]).unwrap();
    assert_eq!(card.receive(), [3; 80]);
}
