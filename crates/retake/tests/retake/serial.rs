//! All four serial ports under Linux, each with another host end.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use crate::linux::{record_with_drivers, shell};
use crate::support::Folder;

trait End: Read + Write {}

impl<T: Read + Write> End for T {}

#[test]
fn four_ports_talk_at_once_and_replay_to_other_ends() {
    let folder = Folder::new();
    let (tcp, unix) = (TcpListener::bind("127.0.0.1:0").unwrap(), UnixListener::bind(folder.path("socket")).unwrap());
    let options = format!("-serial pty -serial tcp:{} -serial unix:socket", tcp.local_addr().unwrap());
    let mut guest = record_with_drivers(&folder, "", &options);
    let pty = File::options().read(true).write(true).open(guest.told("redirected to ")).unwrap();
    let mut ends: [Box<dyn End>; 3] =
        [Box::new(pty), Box::new(tcp.accept().unwrap().0), Box::new(unix.accept().unwrap().0)];
    shell(&mut guest, "exec 4<>/dev/ttyS1 5<>/dev/ttyS2 6<>/dev/ttyS3; for n in 4 5 6; do stty raw -echo <&$n; done");
    guest.send("for n in 4 5 6; do head -c 3000 <&$n | tr a-z A-Z >&$n & done; wait\n");
    let message = |port: usize| format!("port {port} says hello").repeat(200)[..3000].to_owned();
    (1..).zip(&mut ends).for_each(|(port, end)| end.write_all(message(port).as_bytes()).unwrap());
    for (port, end) in (1..).zip(&mut ends) {
        let mut answer = [0; 3000];
        end.read_exact(&mut answer).unwrap();
        assert!(answer == message(port).to_uppercase().as_bytes(), "port {port}");
    }
    guest.send("exit\n");
    let recorded = guest.finish().success();

    let ends = "-serial file:0 -serial null -serial mon:stdio -serial file:3";
    let replayed = folder.run(&format!("system-x86_64 -display none -icount rr=replay,rrfile=run.rr {ends}")).success();
    assert_eq!((folder.read("0"), replayed), (recorded.into_bytes(), message(2).to_uppercase()));
    assert_eq!(folder.read("3"), message(3).to_uppercase().as_bytes());
}
