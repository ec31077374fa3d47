//! Debian's network drivers. Every server is the test's own, on loopback, and so is the resolver.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::thread;

use crate::linux::{record_with_drivers, shell};
use crate::support::Folder;
use crate::travel;

/// Takes all that a caller sends, and then sends it back.
fn start_mirror() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for mut caller in listener.incoming().flatten() {
            let mut bytes = Vec::new();
            caller.read_to_end(&mut bytes).and_then(|_| caller.write_all(&bytes)).unwrap();
        }
    });
    port
}

/// Gives every name the address 192.0.2.7.
fn start_resolver() -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (port, mut query) = (socket.local_addr().unwrap().port(), [0; 512]);
    thread::spawn(move || {
        while let Ok((length, from)) = socket.recv_from(&mut query) {
            let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, 192, 0, 2, 7];
            let answer = [&query[..2], &[0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0], &query[12..length], &record].concat();
            socket.send_to(&answer, from).unwrap();
        }
    });
    port
}

#[test]
fn every_card_carries_traffic_that_replays_without_a_network() {
    let (folder, mirror, resolver) = (Folder::new(), start_mirror(), start_resolver());
    let user = format!("user,resolver=127.0.0.1:{resolver}");
    let options = format!(
        "-netdev {user},id=a,net=10.0.0.0/24,hostfwd=tcp::0-:7 -device rtl8139,netdev=a,mac=02:00:00:00:00:0a,romfile= \
         -object filter-replay,id=f,netdev=a -net nic,vlan=1 -net {user},vlan=1,net=10.0.1.0/24 \
         -nic {user},model=virtio -device virtio-rng-pci"
    );
    let mut guest = record_with_drivers(&folder, "8139cp,e1000,virtio_pci,virtio_net,virtio_rng", &options);
    assert!(shell(&mut guest, "ip link show eth0").contains("02:00:00:00:00:0a"));
    let sum = shell(&mut guest, "seq 500000 | tee data | md5sum");
    for card in 0..3 {
        let net = format!("10.0.{card}");
        let lease =
            shell(&mut guest, &format!("ip link set eth{card} up; udhcpc -i eth{card} -n -q -T 1 -t 30 -s true"));
        assert!(lease.contains(&format!("lease of {net}.15")), "{lease}");
        let ping = shell(&mut guest, &format!("ip address add {net}.15/24 dev eth{card}; ping -c 1 -s 9000 {net}.2"));
        assert!(ping.contains("9008 bytes from"), "{ping}");
        assert!(shell(&mut guest, &format!("nslookup -type=a name.test {net}.3")).contains("192.0.2.7"));
        assert_eq!(shell(&mut guest, &format!("nc {net}.2 {mirror} <data | md5sum")), sum, "eth{card}");
    }
    // The columns of errors and drops, both ways.
    let losses = shell(&mut guest, "awk '/eth/ { printf \"%d\", $4 + $5 + $12 + $13 }' /proc/net/dev");
    assert_eq!(losses, "000");

    shell(&mut guest, "(nc -l -p 7 -e tr a-z A-Z &); until netstat -ltn | grep -q :7; do :; done");
    let forwarded = guest.told("of the guest is at ");
    let (mut caller, mut answer) = (TcpStream::connect(&forwarded).unwrap(), String::new());
    caller.write_all(b"hello").and_then(|()| caller.shutdown(Shutdown::Write)).unwrap();
    caller.read_to_string(&mut answer).unwrap();
    assert!(forwarded.starts_with("127.0.0.1:") && answer == "HELLO", "{forwarded} {answer}");
    assert!(shell(&mut guest, "head -c 2000 /dev/hwrng | gzip | wc -c").parse::<u32>().unwrap() > 2000);
    guest.send("exit\n");
    let recorded = guest.finish().success();

    // A replay that opened its back ends would call this server, and fail to take its port.
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap();
    let ends = format!("-net socket,connect={address} -net user,hostfwd=tcp:{address}-:7 -serial stdio -display none");
    assert_eq!(folder.run(&format!("system-x86_64 -icount rr=replay,rrfile=run.rr {ends}")).success(), recorded);
    server.set_nonblocking(true).unwrap();
    assert_eq!(server.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    travel::check_random_restarts(&folder, 6);
}

#[test]
fn our_own_network_resolves_names_and_hides_the_host() {
    let (folder, mirror) = (Folder::new(), start_mirror());
    let mut guest = folder.start(&format!("record -o run.rr -m 256 --net=resolver=127.0.0.1:{}", start_resolver()));
    assert!(shell(&mut guest, "nslookup -type=a name.test").contains("192.0.2.7"));
    assert!(shell(&mut guest, &format!("echo x | nc 10.0.2.2 {mirror}")).contains("refused"));
    guest.send("exit\n");
    let recorded = guest.finish().success();
    assert_eq!(folder.run("replay").success(), recorded);
}

#[test]
fn only_qemus_command_line_has_a_card_by_default() {
    let folder = Folder::new();
    let cards = || retake_timeline::Source::open(&folder.path("run.rr")).unwrap().description().network_cards.len();
    folder.record_parrot();
    assert_eq!(cards(), 0);
    folder.run("branch run.rr --at 9 -o new.rr --net").fails(2, "no network card");
    for (options, count) in [("", 1), ("-nodefaults", 0), ("-nic none", 0), ("-net user", 0), ("-device rtl8139", 2)] {
        let parrot = "-kernel parrot -no-reboot -display none -serial stdio -icount rr=record,rrfile=run.rr";
        let mut guest = folder.start(&format!("system-x86_64 {parrot} {options}"));
        guest.send(crate::support::CTRL_D);
        guest.finish().success();
        assert_eq!(cards(), count, "{options}");
    }
}

#[test]
fn mistakes_are_named_before_anything_runs() {
    let (folder, taken) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = format!("-nic user,hostfwd=tcp:{}-:22", taken.local_addr().unwrap());
    for (options, status, cause) in [
        ("-device e1000,netdev=a", 2, "no -netdev has that id"),
        ("-netdev user,id=a -netdev user,id=a", 2, "another netdev"),
        ("-nic user,id=a -device e1000,netdev=a", 2, "another card"),
        ("-nic user,smb=folder", 2, "\"smb\" is not supported"),
        ("-nic model=ne2k_pci", 2, "the models are"),
        ("-nic mac=01:00:00:00:00:00", 2, "multicast"),
        ("-netdev bridge,id=a", 2, "user, socket and tap"),
        ("-device e1000,romfile=boot.rom", 2, "no boot ROM"),
        ("-object filter-dump,id=a", 2, "filter-replay"),
        ("-nic tap,fd=999", 1, "descriptor 999"),
        (&taken, 1, "cannot open TCP port"),
        (&"-net nic ".repeat(300), 2, "no PCI slot"),
    ] {
        let line = format!("system-x86_64 -kernel parrot -display none -icount rr=record,rrfile=run.rr {options}");
        folder.run(&line).fails(status, cause);
        assert!(!folder.path("run.rr").exists());
    }
}
