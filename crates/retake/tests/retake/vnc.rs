//! The VNC server by itself, over a desktop that the tests paint: under vncdotool, and byte by byte.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use retake_host::vnc::{Access, Desktop, PointerEvent, Server};
use retake_host::{Address, PictureFormat, Stream};
use retake_machine::Picture;

use crate::support::{Finished, Folder, Running, wait_until};

pub const RAW: i32 = 0;
pub const ZRLE: i32 = 16;
const DESKTOP_SIZE: i32 = -223;
const SHIFT: u8 = 0x2a;

/// Runs vncdotool, which `./test` installs.
pub fn vncdo(folder: &Folder, server: &str, encoding: i32, commands: &str) -> Finished {
    let mut python = folder.program(concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/venv/bin/python"));
    python.args(["-c", include_str!("vncdo.py"), &encoding.to_string()]);
    python.args(["-t", "120", "-s", &server.replace(':', "::")]).args(commands.split_whitespace());
    Running::start(&mut python).finish()
}

#[derive(Clone)]
struct Canvas(Arc<Mutex<Painted>>);

struct Painted {
    picture: Picture,
    keys: Vec<(u8, bool)>,
    pointer: Vec<PointerEvent>,
}

impl Desktop for Canvas {
    fn picture(&self) -> Option<Picture> {
        Some(self.0.lock().unwrap().picture.clone())
    }

    fn key(&self, code: u8, down: bool) {
        self.0.lock().unwrap().keys.push((code, down));
    }

    fn point(&self, event: PointerEvent) {
        self.0.lock().unwrap().pointer.push(event);
    }
}

fn paint(width: usize, height: usize, colour: impl Fn(u32, u32) -> u32) -> Picture {
    let pixels = (0..width * height).map(|at| colour((at % width) as u32, (at / width) as u32) & 0xff_ffff).collect();
    Picture { width, height, pixels }
}

fn serve(picture: Picture, access: Access) -> (Server, Canvas) {
    let canvas = Canvas(Arc::new(Mutex::new(Painted { picture, keys: Vec::new(), pointer: Vec::new() })));
    (Server::start(Address::tcp("0").unwrap().listen().unwrap(), access, canvas.clone()).unwrap(), canvas)
}

struct Client {
    stream: Stream,
    pixel_bytes: usize,
}

/// Position, size, encoding and pixels.
type Rectangle = ([u16; 4], i32, Vec<u8>);

impl Client {
    fn greet(server: &Server, version: &str) -> Client {
        let mut client = Client { stream: server.address().connect().unwrap(), pixel_bytes: 4 };
        client.stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        assert_eq!(&client.take(), b"RFB 003.008\n");
        client.send(format!("RFB {version}\n").as_bytes());
        client
    }

    fn connect(server: &Server) -> Client {
        let mut client = Client::greet(server, "003.003");
        assert_eq!(client.take(), [0, 0, 0, 1]);
        client.initialise();
        client
    }

    fn initialise(&mut self) {
        self.send(&[1]);
        assert!(self.take::<30>().ends_with(b"\0\0\0\x06retake"));
    }

    fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    fn take<const COUNT: usize>(&mut self) -> [u8; COUNT] {
        let mut bytes = [0; COUNT];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// What comes before the server hangs up.
    fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let ended = self.stream.read_to_end(&mut bytes);
        assert!(!ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock));
        bytes
    }

    fn request(&mut self, incremental: bool, area: [u16; 4]) {
        self.send(&[&[3, incremental.into()], area.map(u16::to_be_bytes).as_flattened()].concat());
    }

    fn rectangles(&mut self) -> Vec<Rectangle> {
        let [0, _, 0, count] = self.take() else { panic!("not an update") };
        let rectangle = |_| {
            let (area, encoding) = ([0; 4].map(|_| u16::from_be_bytes(self.take())), i32::from_be_bytes(self.take()));
            let pixels = if encoding == RAW { usize::from(area[2]) * usize::from(area[3]) } else { 0 };
            let mut bytes = vec![0; pixels * self.pixel_bytes];
            self.stream.read_exact(&mut bytes).unwrap();
            (area, encoding, bytes)
        };
        (0..count).map(rectangle).collect()
    }

    fn changes(&mut self) -> Vec<([u16; 4], i32)> {
        self.request(true, [0, 0, u16::MAX, u16::MAX]);
        self.rectangles().into_iter().map(|(area, encoding, _)| (area, encoding)).collect()
    }

    fn keysym(&mut self, keysym: impl Into<u32>, down: bool) {
        self.send(&[[4, down.into(), 0, 0], keysym.into().to_be_bytes()].concat());
    }
}

#[test]
fn a_real_client_sees_every_kind_of_tile_once_it_has_the_password() {
    // From left to right: 1, 2, 3, 16 and 100 colours, many colours in runs, and noise.
    let picture = paint(7 * 64 + 24, 100, |x, y| {
        let index = match x / 64 {
            tile @ 0..4 => (x * x + y) % [1, 2, 3, 16][tile as usize],
            4 => (if y < 50 { x / 2 + x / 3 + 7 * y } else { 0 }) % 100,
            5 => x / 16 + 4 * y,
            6 => x * 1000 + y,
            _ => (x + y) % 2,
        };
        (index + 1).wrapping_mul(0x9e37_79b9)
    });
    let (folder, (server, _)) = (Folder::new(), serve(picture.clone(), Access::Password("sesame".parse().unwrap())));
    let server = &server.address().to_string();
    for encoding in [RAW, ZRLE] {
        vncdo(&folder, server, encoding, &format!("-p sesame capture {encoding}.png")).success();
        assert!(folder.read(&format!("{encoding}.ppm")) == PictureFormat::Ppm.encode(&picture).unwrap(), "{encoding}");
    }
    assert!(vncdo(&folder, server, RAW, "-p sesamE capture wrong.png").errors.contains("wrong password"));
}

#[test]
fn each_version_has_its_own_handshake() {
    let (server, _) = serve(paint(8, 8, |_, _| 0), Access::Open);
    for version in ["003.007", "003.008"] {
        let mut client = Client::greet(&server, version);
        assert_eq!(client.take(), [1, 1]);
        client.send(&[1]);
        if version == "003.008" {
            assert_eq!(client.take(), [0; 4]);
        }
        client.initialise();
    }
    assert_eq!(Client::greet(&server, "004.000").rest(), b"");

    let (server, _) = serve(paint(8, 8, |_, _| 0), Access::Locked);
    let mut client = Client::greet(&server, "003.008");
    assert_eq!(client.take(), [1, 2]);
    client.send(&[1]);
    assert!(client.rest().starts_with(&[0, 0, 0, 1]));
    let mut client = Client::greet(&server, "003.003");
    assert_eq!(client.take::<20>()[..4], [0, 0, 0, 2]);
    client.send(&[0; 16]);
    assert_eq!(client.rest(), [0, 0, 0, 1]);
}

#[test]
fn only_changes_are_sent_and_a_new_size_is_announced() {
    let (server, canvas) = serve(paint(200, 70, |_, _| 1), Access::Open);
    let (mut modern, mut old) = (Client::connect(&server), Client::connect(&server));
    modern.send(&[[2, 0, 0, 1], DESKTOP_SIZE.to_be_bytes()].concat());
    for client in [&mut modern, &mut old] {
        assert_eq!(client.changes(), [([0, 0, 200, 64], RAW), ([0, 64, 200, 6], RAW)]);
    }
    canvas.0.lock().unwrap().picture.pixels[65 * 200 + 199] = 2;
    assert_eq!(modern.changes(), [([192, 64, 8, 6], RAW)]);
    modern.request(false, [199, 65, 50, 1]);
    assert_eq!(modern.rectangles(), [([199, 65, 1, 1], RAW, vec![2, 0, 0, 0])]);

    canvas.0.lock().unwrap().picture = paint(128, 90, |_, _| 1);
    assert_eq!(modern.changes(), [([0, 0, 128, 90], DESKTOP_SIZE)]);
    assert_eq!(modern.changes(), [([0, 0, 128, 64], RAW), ([0, 64, 128, 26], RAW)]);
    assert_eq!(old.changes(), [([128, 0, 72, 64], RAW), ([128, 64, 72, 6], RAW)]);
    drop(server);
    assert_eq!(modern.rest(), b"");
}

#[test]
fn pixels_come_in_the_format_that_the_client_asks_for() {
    let (server, _) = serve(paint(1, 1, |_, _| 0xff_00ff), Access::Open);
    let ask = |format: [u8; 13]| {
        let mut client = Client { pixel_bytes: usize::from(format[0] / 8), ..Client::connect(&server) };
        client.send(&[&[0; 4], &format[..], &[0; 3]].concat());
        client.request(false, [0, 0, 1, 1]);
        client
    };
    assert_eq!(ask([16, 16, 1, 1, 0, 31, 0, 63, 0, 31, 11, 5, 0]).rectangles()[0].2, [0xf8, 0x1f]);
    assert_eq!(ask([32, 24, 1, 1, 0, 255, 0, 255, 0, 255, 0, 8, 16]).rectangles()[0].2, [0, 0xff, 0, 0xff]);
    assert_eq!(ask([8, 8, 0, 1, 0, 7, 0, 7, 0, 3, 0, 3, 6]).rectangles()[0].2, [0xc7]);
    let mut mapped = ask([8, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(mapped.take(), [1, 0, 0, 0, 1, 0]);
    let colours = mapped.take::<{ 256 * 6 }>();
    assert_eq!(colours.as_chunks().0[usize::from(mapped.rectangles()[0].2[0])], [0xff, 0xff, 0, 0, 0xff, 0xff]);

    let mut impossible = Client::connect(&server);
    impossible.send(&[0, 0, 0, 0, 32, 24, 0, 1, 0, 255, 0, 255, 0, 255, 200, 8, 0, 0, 0, 0]);
    assert_eq!(impossible.rest(), b"");
}

#[test]
fn keysyms_get_the_shift_that_they_need_and_nothing_stays_down() {
    let (server, canvas) = serve(paint(100, 50, |_, _| 0), Access::Open);
    let mut client = Client::connect(&server);
    client.keysym('A', true);
    client.keysym('a', false);
    // On a German keyboard, a slash takes Shift.
    client.keysym(0xffe1u32, true);
    client.keysym('/', true);
    client.keysym('é', true);
    client.send(&[6, 0, 0, 0, 0, 0, 0, 2, b'h', b'i']);
    client.send(&[255, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0xc8]);
    client.send(&[5, 0b0_0100, 0, 10, 0, 10, 5, 0b1_0100, 0, 99, 0, 0]);
    client.send(&[99]);
    assert_eq!(client.rest(), b"");
    wait_until(|| "the releases".into(), || canvas.0.lock().unwrap().pointer.len() == 3);
    let painted = canvas.0.lock().unwrap();
    let capital = [(SHIFT, true), (0x1e, true), (SHIFT, false), (0x1e, false)];
    let slash = [(SHIFT, true), (SHIFT, false), (0x35, true), (SHIFT, true)];
    assert_eq!(painted.keys, [capital, slash, [(0xc8, true), (SHIFT, false), (0x35, false), (0xc8, false)]].concat());
    let moved = PointerEvent { position: (32603, 327), motion: (89, -10), wheel: 1, buttons: 2 };
    assert_eq!(painted.pointer[1..], [moved, PointerEvent { position: moved.position, ..PointerEvent::default() }]);
}

#[test]
fn a_client_that_reads_nothing_holds_up_nobody() {
    let (server, canvas) = serve(paint(2048, 2048, |x, y| x ^ y), Access::Open);
    let mut stalled = Client::connect(&server);
    (0..100).for_each(|_| stalled.request(false, [0, 0, 2048, 2048]));
    stalled.take::<4>();
    stalled.keysym('a', true);
    wait_until(|| "its key".into(), || !canvas.0.lock().unwrap().keys.is_empty());
    let mut other = Client::connect(&server);
    other.request(false, [1, 2, 1, 1]);
    assert_eq!(other.rectangles()[0].2, [3, 0, 0, 0]);
}
