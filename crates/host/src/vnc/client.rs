//! One client, and the messages that it sends.

use std::io::{self, BufReader, Read, Write};
use std::thread;

use retake_machine::TABLET_MAX;

use super::encoding::{self, PixelFormat, Rectangle};
use super::keyboard::Keyboard;
use super::updates::{Updater, Wishes};
use super::{Desktop, PointerEvent, Shared, handshake, read_bytes, violation};
use crate::Stream;

const SET_PIXEL_FORMAT: u8 = 0;
const SET_ENCODINGS: u8 = 2;
const UPDATE_REQUEST: u8 = 3;
const KEY_EVENT: u8 = 4;
const POINTER_EVENT: u8 = 5;
const CUT_TEXT: u8 = 6;
const QEMU_MESSAGE: u8 = 255;
const QEMU_KEY_EVENT: u8 = 0;

/// The bits of a client's button mask for our left, right, middle and first side button.
const BUTTONS: [u8; 4] = [0, 2, 1, 7];
const WHEEL_UP: u8 = 3;
const WHEEL_DOWN: u8 = 4;

pub fn serve(shared: &Shared, mut stream: Stream) -> io::Result<()> {
    handshake::admit(shared, &mut stream)?;
    let desktop = &*shared.desktop;
    let Some(picture) = desktop.picture() else { return Ok(()) };
    let size = [picture.width, picture.height].map(|pixels| (pixels as u16).to_be_bytes());
    let name = desktop.name().map_or("retake".into(), |name| format!("retake ({name})"));
    let name = [&(name.len() as u32).to_be_bytes(), name.as_bytes()].concat();
    stream.write_all(&[size.as_flattened(), &PixelFormat::NATIVE, &name].concat())?;

    let wishes = Wishes::new(picture.width, picture.height)?;
    let mut messages = Messages {
        from: BufReader::new(stream.try_clone()?),
        wishes: &wishes,
        keyboard: Keyboard::new(desktop),
        pointer: Pointer { desktop, last: None, mask: 0, event: PointerEvent::default() },
    };
    // Whichever of the two threads ends first ends the other.
    thread::scope(|scope| {
        thread::Builder::new().name("vnc updates".into()).spawn_scoped(scope, || {
            let _ = Updater::new(desktop, &wishes).run(&mut stream);
            let _ = stream.shutdown();
        })?;
        let ended = std::iter::repeat_with(|| messages.take_one()).collect();
        wishes.change(|wanted| wanted.gone = true);
        let _ = messages.from.get_ref().shutdown();
        ended
    })
}

struct Messages<'a> {
    from: BufReader<Stream>,
    wishes: &'a Wishes,
    keyboard: Keyboard<'a>,
    pointer: Pointer<'a>,
}

impl Messages<'_> {
    fn byte(&mut self) -> io::Result<u8> {
        read_bytes(&mut self.from).map(u8::from_be_bytes)
    }

    fn short(&mut self) -> io::Result<u16> {
        read_bytes(&mut self.from).map(u16::from_be_bytes)
    }

    fn long(&mut self) -> io::Result<u32> {
        read_bytes(&mut self.from).map(u32::from_be_bytes)
    }

    fn skip(&mut self, bytes: u32) -> io::Result<()> {
        io::copy(&mut self.from.by_ref().take(bytes.into()), &mut io::sink()).map(drop)
    }

    fn take_one(&mut self) -> io::Result<()> {
        match self.byte()? {
            SET_PIXEL_FORMAT => {
                self.skip(3)?;
                let format = PixelFormat::parse(read_bytes(&mut self.from)?)?;
                self.wishes.change(|wanted| wanted.new_format = Some(format));
            }
            SET_ENCODINGS => {
                self.skip(1)?;
                let encodings = (0..self.short()?).map(|_| self.long().map(u32::cast_signed));
                let encodings = encodings.collect::<io::Result<Vec<_>>>()?;
                let preferred = encodings.iter().find(|&&known| matches!(known, encoding::RAW | encoding::ZRLE));
                self.wishes.change(|wanted| {
                    wanted.compressed = preferred == Some(&encoding::ZRLE);
                    wanted.can_resize = encodings.contains(&encoding::DESKTOP_SIZE);
                    wanted.offers_scan_codes = encodings.contains(&encoding::QEMU_KEY_EVENTS);
                });
            }
            UPDATE_REQUEST => {
                let incremental = self.byte()? != 0;
                let [x, y, width, height] =
                    [self.short()?, self.short()?, self.short()?, self.short()?].map(usize::from);
                self.wishes.change(|wanted| wanted.request(Rectangle { x, y, width, height }, incremental));
            }
            KEY_EVENT => {
                let (down, _, keysym) = (self.byte()? != 0, self.short()?, self.long()?);
                self.keyboard.keysym(keysym, down);
                self.wishes.expect_a_change();
            }
            QEMU_MESSAGE if self.byte()? == QEMU_KEY_EVENT => {
                let (down, keysym, code) = (self.short()? != 0, self.long()?, self.long()?);
                match u8::try_from(code) {
                    Ok(code @ 1..) => self.keyboard.key(code, down),
                    _ => self.keyboard.keysym(keysym, down),
                }
                self.wishes.expect_a_change();
            }
            POINTER_EVENT => {
                let (mask, x, y) = (self.byte()?, self.short()?, self.short()?);
                self.pointer.update(mask, (x, y), self.wishes.size());
                self.wishes.expect_a_change();
            }
            CUT_TEXT => {
                self.skip(3)?;
                let length = self.long()?;
                self.skip(length)?;
            }
            _ => return Err(violation("the client sent a message that we do not know")),
        }
        Ok(())
    }
}

/// Dropping it lets go of the buttons that are still down.
struct Pointer<'a> {
    desktop: &'a dyn Desktop,
    last: Option<(u16, u16)>,
    mask: u8,
    event: PointerEvent,
}

impl Pointer<'_> {
    fn update(&mut self, mask: u8, (x, y): (u16, u16), (width, height): (usize, usize)) {
        // The middle of the pixel, which a guest's own scaling takes back to that pixel however it rounds.
        let scale = |at: u16, size: usize| {
            let scaled = (2 * usize::from(at) + 1) * usize::from(TABLET_MAX) / (2 * size);
            scaled.min(TABLET_MAX.into()) as u16
        };
        let (last_x, last_y) = self.last.replace((x, y)).unwrap_or((x, y));
        let pressed = mask & !std::mem::replace(&mut self.mask, mask);
        self.event = PointerEvent {
            position: (scale(x, width), scale(y, height)),
            motion: (i32::from(x) - i32::from(last_x), i32::from(y) - i32::from(last_y)),
            wheel: i32::from(pressed >> WHEEL_DOWN & 1) - i32::from(pressed >> WHEEL_UP & 1),
            buttons: (0..).zip(BUTTONS).map(|(ours, theirs): (u8, u8)| (mask >> theirs & 1) << ours).sum(),
        };
        self.desktop.point(self.event);
    }
}

impl Drop for Pointer<'_> {
    fn drop(&mut self) {
        if self.event.buttons != 0 {
            self.desktop.point(PointerEvent { position: self.event.position, ..PointerEvent::default() });
        }
    }
}
