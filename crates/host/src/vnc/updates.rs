//! Keeps a client's copy of the screen up to date, by sending the areas that differ from it.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use retake_machine::Picture;

use super::Desktop;
use super::encoding::{self, Encoder, PixelFormat, Rectangle, TILE};
use crate::lock;

const FRAMEBUFFER_UPDATE: u8 = 0;
/// How often the screen is looked at: while it changes, and once it has been still for a while.
const BUSY_INTERVAL: Duration = Duration::from_millis(25);
const STILL_INTERVAL: Duration = Duration::from_millis(200);
/// No picture has this pixel, so an area that is filled with it gets sent.
const UNKNOWN: u32 = u32::MAX;

/// What the client has asked for.
#[derive(Default)]
pub struct Wanted {
    pub new_format: Option<PixelFormat>,
    pub compressed: bool,
    pub can_resize: bool,
    /// It would send scan codes if we agreed, which we have yet to do.
    pub offers_scan_codes: bool,
    pub gone: bool,
    /// Where it waits for changes, and where it wants everything again.
    area: Option<Rectangle>,
    forgotten: Option<Rectangle>,
    has_given_input: bool,
    /// Of its copy.
    size: (usize, usize),
}

impl Wanted {
    pub fn request(&mut self, area: Rectangle, incremental: bool) {
        let widen = |old: &mut Option<Rectangle>| *old = Some(old.map_or(area, |old| old.around(area)));
        widen(&mut self.area);
        if !incremental {
            widen(&mut self.forgotten);
        }
    }
}

/// Where a client's two threads meet.
pub struct Wishes {
    wanted: Mutex<Wanted>,
    changed: Condvar,
}

impl Wishes {
    pub fn new(width: usize, height: usize) -> io::Result<Self> {
        let new_format = Some(PixelFormat::parse(PixelFormat::NATIVE)?);
        let wanted = Wanted { new_format, size: (width, height), ..Wanted::default() };
        Ok(Self { wanted: Mutex::new(wanted), changed: Condvar::new() })
    }

    pub fn change(&self, change: impl FnOnce(&mut Wanted)) {
        change(&mut lock(&self.wanted));
        self.changed.notify_one();
    }

    pub fn expect_a_change(&self) {
        self.change(|wanted| wanted.has_given_input = true);
    }

    pub fn size(&self) -> (usize, usize) {
        lock(&self.wanted).size
    }

    /// Waits for a request, and for `interval` unless input comes. False if the client has gone.
    fn wait(&self, interval: &mut Duration, since: Instant) -> bool {
        let mut wanted = lock(&self.wanted);
        while !wanted.gone {
            if std::mem::take(&mut wanted.has_given_input) || wanted.forgotten.is_some() {
                *interval = BUSY_INTERVAL;
            }
            wanted = match interval.checked_sub(since.elapsed()) {
                _ if wanted.area.is_none() => self.changed.wait(wanted).unwrap_or_else(PoisonError::into_inner),
                Some(rest) => self.changed.wait_timeout(wanted, rest).unwrap_or_else(PoisonError::into_inner).0,
                None => return true,
            };
        }
        false
    }
}

pub struct Updater<'a> {
    desktop: &'a dyn Desktop,
    wishes: &'a Wishes,
    /// What the client has.
    copy: Picture,
    encoder: Encoder,
}

fn unknown_picture((width, height): (usize, usize)) -> Picture {
    Picture { width, height, pixels: vec![UNKNOWN; width * height] }
}

impl<'a> Updater<'a> {
    pub fn new(desktop: &'a dyn Desktop, wishes: &'a Wishes) -> Self {
        Self { desktop, wishes, copy: unknown_picture(wishes.size()), encoder: Encoder::default() }
    }

    pub fn run(mut self, client: &mut impl Write) -> io::Result<()> {
        let (mut interval, mut looked) = (BUSY_INTERVAL, Instant::now());
        while self.wishes.wait(&mut interval, looked) {
            let began = Instant::now();
            let Some(picture) = self.desktop.picture() else { break };
            // Drawing takes the machine's time, so a picture that is slow to draw is drawn less often.
            looked = Instant::now() + STILL_INTERVAL.min(4 * began.elapsed());
            let message = self.update(&picture)?;
            interval = if message.is_empty() { STILL_INTERVAL.min(interval + interval / 8) } else { BUSY_INTERVAL };
            client.write_all(&message)?;
        }
        Ok(())
    }

    /// The answer to the client's request. It is empty if the request has to wait.
    fn update(&mut self, picture: &Picture) -> io::Result<Vec<u8>> {
        let (mut message, mut notices) = (Vec::new(), Vec::new());
        let mut wanted = lock(&self.wishes.wanted);
        if let Some(format) = wanted.new_format.take() {
            self.encoder.set_format(format, &mut message);
            self.copy.pixels.fill(UNKNOWN);
        }
        let forgotten = wanted.forgotten.take().map(|area| area.within(&self.copy));
        for row in forgotten.unwrap_or_default().rows(self.copy.width) {
            self.copy.pixels[row].fill(UNKNOWN);
        }
        let size = (picture.width, picture.height);
        let changes = if wanted.can_resize && wanted.size != size {
            // The new size must end its update, so the pixels wait for the next request.
            (wanted.size, self.copy) = (size, unknown_picture(size));
            notices.push((Rectangle::whole(picture), encoding::DESKTOP_SIZE));
            Vec::new()
        } else {
            self.copy_changes(picture, wanted.area.unwrap_or_default().within(&self.copy))
        };
        if changes.is_empty() && notices.is_empty() && forgotten.is_none() {
            return Ok(message);
        }
        if std::mem::take(&mut wanted.offers_scan_codes) {
            notices.insert(0, (Rectangle::default(), encoding::QEMU_KEY_EVENTS));
        }
        wanted.area = None;
        let compressed = wanted.compressed;
        drop(wanted);

        message.extend([FRAMEBUFFER_UPDATE, 0]);
        message.extend(((changes.len() + notices.len()) as u16).to_be_bytes());
        for area in changes {
            self.encoder.encode(&self.copy, area, compressed, &mut message)?;
        }
        notices.into_iter().for_each(|(area, kind)| area.write_header(kind, &mut message));
        Ok(message)
    }

    /// Brings `area` of the copy up to date, and gives the runs of tiles that changed. A client that cannot resize
    /// gets the picture cropped, or padded with black.
    fn copy_changes(&mut self, picture: &Picture, area: Rectangle) -> Vec<Rectangle> {
        const BLACK: [u32; TILE] = [0; TILE];
        let mut changes: Vec<Rectangle> = Vec::new();
        for tile in area.tiles() {
            let mut changed = false;
            for (y, row) in (tile.y..).zip(tile.rows(self.copy.width)) {
                let line = picture.pixels.chunks(picture.width).nth(y).unwrap_or_default();
                let new = &line[line.len().min(tile.x)..line.len().min(tile.x + tile.width)];
                let (inside, outside) = self.copy.pixels[row].split_at_mut(new.len());
                if inside != new || *outside != BLACK[..outside.len()] {
                    inside.copy_from_slice(new);
                    outside.fill(0);
                    changed = true;
                }
            }
            match changes.last_mut() {
                _ if !changed => {}
                Some(run) if (run.x + run.width, run.y) == (tile.x, tile.y) => run.width += tile.width,
                _ => changes.push(tile),
            }
        }
        changes
    }
}
