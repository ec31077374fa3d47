//! The screen, keyboard and pointer of a whole machine.

use std::net::TcpListener;

use serde_json::json;

use crate::control::clients::Qmp;
use crate::linux::{record_with_drivers, shell};
use crate::support::{CTRL_D, Folder, Running, wait_until};
use crate::vnc::{RAW, ZRLE, vncdo};

const PARROT: &str = "system-x86_64 -kernel parrot -m 64 -no-reboot -net none";
const RED: [u8; 3] = [0xa8, 0, 0];
const BLUE: [u8; 3] = [0, 0, 0xa8];
const TEXT_SCREEN: &[u8] = b"P6\n720 400\n255\n";

/// Where it says that it serves VNC.
fn server(guest: &Running) -> String {
    guest.told("serving VNC on ").split(',').next().unwrap().into()
}

/// Types a line at the monitor, and returns the answer.
fn monitor(guest: &mut Running, line: &str) -> String {
    guest.send(format!("{line}\n"));
    guest.expect("\n");
    guest.expect("(qemu) ")
}

#[test]
fn a_real_client_types_at_linux_and_sees_what_the_replay_shows() {
    let folder = Folder::new();
    folder.write("password", "hunter2\n");
    let mut guest = folder.start("record -o run.rr -m 256 --vnc=:0,to=99,password-file=password");
    let address = server(&guest);
    shell(&mut guest, r"printf '\033[?25l\033[2J' >/dev/tty1; exec 3</dev/tty1");
    vncdo(&folder, &address, RAW, "-p hunter2 capture blank.png type Hi,_VNC!x key bsp key enter").success();
    assert_eq!(shell(&mut guest, "head -n 1 <&3"), "Hi,_VNC!");
    vncdo(&folder, &address, ZRLE, "-p hunter2 capture seen.png").success();
    guest.send("dmesg -n 1; poweroff -f\n");
    guest.finish().success();

    let seen = folder.read("seen.ppm");
    assert!(seen.starts_with(TEXT_SCREEN) && seen != folder.read("blank.ppm"));
    folder.run("screenshot -o end.ppm").success();
    assert!(folder.read("end.ppm") == seen);
    folder.run("screenshot run.rr --at 1000 -o start.ppm").success();
    assert!(folder.read("start.ppm") != seen);
    folder.run("screenshot -o end.png").success();
    assert!(folder.read("end.png").starts_with(b"\x89PNG"));
    folder.run("screenshot -o run.rr").fails(1, "would replace the recording");
}

#[test]
fn a_replay_waits_for_its_viewer_and_takes_no_input() {
    let folder = Folder::new();
    let recorded = folder.record_parrot();
    let replay = folder.start("replay --vnc");
    // The replay may end before the client has had its say.
    vncdo(&folder, &server(&replay), RAW, "move 5 5 click 1 type abc");
    let done = replay.finish();
    assert!(!done.errors.contains("warning"), "{done:?}");
    assert_eq!(done.success(), recorded);
}

#[test]
fn vnc_is_served_on_loopback_unless_a_display_is_named() {
    let folder = Folder::new();
    let run = |options: &str| {
        let mut guest = folder.start(&format!("{PARROT} -serial stdio -monitor none {options}"));
        guest.send(CTRL_D);
        guest.finish()
    };
    assert!(run("").errors.contains("serving VNC on 127.0.0.1:59"));
    assert!(run("-display none -vnc unix:socket").errors.contains("serving VNC on socket"));
    for quiet in ["-display none", "-nographic", "-vnc none", "-vga none"] {
        let done = run(quiet);
        assert_eq!((done.status, done.errors.as_str()), (0, ""));
    }
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    run(&format!("-vnc :{}", taken.local_addr().unwrap().port() - 5900)).fails(1, "cannot serve VNC");
    run("-vga none -vnc unix:socket").fails(1, "no screen");
    let mistakes = [
        ("-vnc :1,tls", "tls"),
        ("-vnc :60000", "display"),
        ("-vnc :1,password-secret=lost", "lost"),
        ("-object secret,id=long,data=123456789", "1 to 8 bytes"),
        ("-display gtk", "-display"),
        ("-vga cirrus", "cirrus"),
        ("-usbdevice mouse", "tablet"),
    ];
    mistakes.iter().for_each(|(options, cause)| folder.run(&format!("{PARROT} {options}")).fails(2, cause));
}

#[test]
fn the_monitor_sets_the_password_and_a_paused_machine_stays_where_it_is() {
    let folder = Folder::new();
    let mut guest = folder.start(&format!("{PARROT} -S -vnc :0,to=99,password -monitor stdio"));
    let address = server(&guest);
    guest.expect("(qemu) ");
    assert!(vncdo(&folder, &address, RAW, "-p opal capture seen.png").errors.contains("not been set"));
    guest.send("change vnc password\n");
    guest.expect("Password: ");
    guest.send("opal\n");
    assert_eq!(guest.expect("(qemu) "), "\r\n");
    let before = monitor(&mut guest, "info hash");
    vncdo(&folder, &address, RAW, "-p opal type abc move 9 9 click 1 capture seen.png").success();
    assert_eq!(monitor(&mut guest, "screendump dump"), "");
    assert!(folder.read("dump").starts_with(TEXT_SCREEN) && folder.read("dump") == folder.read("seen.ppm"));
    assert!(monitor(&mut guest, "sendkey ctrl-nokey").contains("nokey"));
    assert_eq!(monitor(&mut guest, "info hash"), before);
    guest.send("quit\n");
    guest.finish().success();
}

/// The width of the screen, and the colour of one of its pixels without the three lowest bits.
fn look(folder: &Folder, qmp: &mut Qmp, (x, y): (usize, usize)) -> (usize, [u8; 3]) {
    qmp.call("screendump", json!({"filename": "now.ppm"}));
    let file = folder.read("now.ppm");
    let parts: Vec<_> = file.splitn(5, u8::is_ascii_whitespace).collect();
    let width: usize = str::from_utf8(parts[1]).unwrap().parse().unwrap();
    (width, parts[4].as_chunks().0.get(y * width + x).unwrap_or(&[0; 3]).map(|level| level & !7))
}

#[test]
fn linux_drives_the_mouse_the_tablet_and_the_frame_buffer() {
    let folder = Folder::new();
    let options = "-usbdevice tablet -vnc :0,to=99 -qmp unix:qmp,server,nowait";
    let mut guest = record_with_drivers(&folder, "evdev,psmouse,uhci_hcd,usbhid,hid_generic,bochs", options);
    let (address, mut qmp) = (server(&guest), Qmp::connect(&folder));
    for (descriptor, name) in [(3, "Explorer"), (4, "Tablet")] {
        let find = format!("grep -A 4 {name} /proc/bus/input/devices | grep -o 'event[0-9]*'");
        shell(&mut guest, &format!("until e=$({find}); do sleep 0.1; done; exec {descriptor}</dev/input/$e"));
    }
    // The type, code and value of each of Linux's events, but for scan codes.
    let mut events = |descriptor: u8, count: u8| {
        let read = format!("dd bs=24 count={count} <&{descriptor} 2>/dev/null | od -An -v -w24 -td2");
        shell(&mut guest, &format!("{read} | awk '$9 != 4 {{print $9, $10, $11}}' | xargs"))
    };
    let motion = |kind, axis, value| json!({"type": kind, "data": {"axis": axis, "value": value}});
    qmp.call("input-send-event", json!({"events": [motion("rel", "x", 7), motion("rel", "y", -2)]}));
    assert_eq!(events(3, 3), "2 0 7 2 1 -2 0 0 0");
    let press = json!({"type": "btn", "data": {"button": "right", "down": true}});
    qmp.call("input-send-event", json!({"events": [motion("abs", "x", 100), motion("abs", "y", 200), press]}));
    assert_eq!(events(4, 6), "3 0 100 3 1 200 0 0 0 1 273 1 0 0 0");
    vncdo(&folder, &address, RAW, "move 512 0").success();
    assert_eq!(events(4, 5), "1 273 0 3 0 16399 3 1 21 0 0 0");

    shell(&mut guest, r"printf '\033[44m\033[2J' >/dev/tty1");
    wait_until(|| "a blue screen".into(), || look(&folder, &mut qmp, (1000, 700)) == (1024, BLUE));
    guest.send("poweroff -f\n");
    guest.finish().success();
    folder.run("verify run.rr").success();
}

#[test]
fn grubs_graphical_menu_starts_memtest_and_both_replay() {
    let folder = Folder::new();
    let menu = "loadfont unicode; insmod all_video; insmod gfxterm; set gfxmode=800x600; terminal_output gfxterm
        set menu_color_highlight=white/red
        menuentry off { halt }
        menuentry memtest { linux16 /memtest }";
    folder.write("grub.cfg", menu);
    // Installing memtest86+ would add it to the host's own boot menu.
    let build = "apt-get download memtest86+ && dpkg-deb -x memtest*.deb package && mkdir -p cd/boot/grub \
        && mv grub.cfg cd/boot/grub && mv package/boot/memtest86+x64.bin cd/memtest \
        && grub-mkrescue -d /usr/lib/grub/i386-pc --locales= --themes= -o grub.iso cd";
    Running::start(folder.program("sh").args(["-c", build])).finish().success();
    let guest = folder.start("record -o run.rr -m 64 --cdrom grub.iso --tablet --qmp unix:qmp");
    let (address, mut qmp) = (server(&guest), Qmp::connect(&folder));
    let mut wait_for = |what: &str, place, seen| wait_until(|| what.into(), || look(&folder, &mut qmp, place) == seen);
    wait_for("the first entry", (700, 83), (800, RED));
    vncdo(&folder, &address, RAW, "key down").success();
    wait_for("the second entry", (700, 99), (800, RED));
    vncdo(&folder, &address, RAW, "key enter").success();
    wait_for("memtest's screen", (700, 300), (720, BLUE));
    qmp.call("stop", json!({}));
    qmp.call("screendump", json!({"filename": "last.png", "format": "png"}));
    qmp.call("quit", json!({}));
    guest.finish().success();
    folder.run("verify").success();
    folder.run("screenshot -o replayed.png").success();
    assert!(folder.read("replayed.png") == folder.read("last.png"));
}
