//! A VNC client at a Unix socket, before a screen that keeps changing its size.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::time::Duration;

use retake_host::Address;
use retake_host::vnc::{Access, Desktop, PointerEvent, Server};
use retake_machine::Picture;

use crate::{Random, mutate};

/// What the server says before the first update.
const HANDSHAKE_BYTES: usize = 48;

struct Screen(Mutex<Random>);

impl Desktop for Screen {
    fn picture(&self) -> Option<Picture> {
        let random = &mut *self.0.lock().unwrap();
        let (width, height) = random.pick(&[(8, 1), (64, 64), (130, 70), (130, 70), (4096, 3)]);
        let (colours, run) = (1 + random.size(1000), 1 + random.size(600) as usize);
        let runs = std::iter::repeat_with(|| (random.below(colours) * 0x01_0203) as u32 & 0xff_ffff);
        let pixels = runs.flat_map(|pixel| std::iter::repeat_n(pixel, run)).take(width * height).collect();
        Some(Picture { width, height, pixels })
    }

    fn key(&self, _: u8, _: bool) {}

    fn point(&self, _: PointerEvent) {}
}

fn message(random: &mut Random) -> Vec<u8> {
    let shorts = [(); 4].map(|()| (random.size(0x1_0000) as u16).to_be_bytes()).concat();
    let (byte, keysym) =
        (random.bits() as u8, (random.pick(&[0, 0xff00, 0xfe00]) | random.size(300) as u32).to_be_bytes());
    let mut message = match random.below(8) {
        0 => {
            let (bits, most) = random.pick(&[(8, 3), (16, 31), (32, 255)]);
            let [red, green, blue] = [(); 3].map(|()| random.below(bits.into()) as u8);
            vec![
                0,
                0,
                0,
                0,
                bits,
                bits.min(24),
                byte & 1,
                byte & 6,
                0,
                most,
                0,
                most,
                0,
                most,
                red,
                green,
                blue,
                0,
                0,
                0,
            ]
        }
        1 => [vec![2, 0, 0, 3], [(); 3].map(|()| random.pick(&[0, 16, 16, -223, -258, 7i32]).to_be_bytes()).concat()]
            .concat(),
        2 => [&[3, byte & 1], &shorts[..]].concat(),
        3 => vec![3, byte & 1, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff],
        4 => [[4, byte & 1, 0, 0], keysym].concat(),
        5 => [[255, 0, 0, byte & 1], keysym, [0, 0, 0, byte]].concat(),
        6 => [&[5, byte], &shorts[..4]].concat(),
        _ => [vec![6, 0, 0, 0, 0, 0, 0, byte], random.bytes(byte.into())].concat(),
    };
    if random.one_in(8) {
        mutate::field(&mut message[1..], random);
    }
    message
}

pub fn client(random: &mut Random) -> bool {
    let access = if random.one_in(100) { Access::Password("secret".parse().unwrap()) } else { Access::Open };
    let listener = Address::Unix("socket".into()).listen().unwrap();
    let _server = Server::start(listener, access, Screen(Random::new(random.bits()).into())).unwrap();
    let mut greeting =
        random.pick(&[&b"RFB 003.008\n\x01\x01"[..], b"RFB 003.007\n\x01\x01", b"RFB 003.003\n\x01"]).to_vec();
    if random.one_in(10) {
        mutate::bytes(&mut greeting, random);
    }
    let (mut stream, mut heard) = (UnixStream::connect("socket").unwrap(), Vec::new());
    stream.set_read_timeout(Some(Duration::from_millis(30))).unwrap();
    let _ = stream.write_all(&greeting);
    for _ in 0..2 {
        let _ = stream.write_all(&(0..12).flat_map(|_| message(random)).collect::<Vec<_>>());
        // It ends when the server falls silent.
        let _ = stream.read_to_end(&mut heard);
    }
    let _ = stream.shutdown(Shutdown::Write).and(stream.set_read_timeout(None));
    heard.len() + io::copy(&mut stream, &mut io::sink()).unwrap_or(0) as usize > HANDSHAKE_BYTES
}
