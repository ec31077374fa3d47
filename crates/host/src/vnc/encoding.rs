//! Pixels on the wire: in the client's format, either raw or as ZRLE.

use std::io::{self, Write};
use std::ops::Range;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use retake_machine::Picture;

use super::violation;

pub const RAW: i32 = 0;
pub const ZRLE: i32 = 16;
pub const DESKTOP_SIZE: i32 = -223;
pub const QEMU_KEY_EVENTS: i32 = -258;
pub const TILE: usize = 64;

const SET_COLOUR_MAP: u8 = 1;
/// A tile's first byte is the size of its palette, and this bit if it is coded in runs. In a palette's index, the bit
/// says that a run's length follows.
const RUNS: u8 = 0x80;
const LARGEST_PALETTE: usize = 127;
const LARGEST_PACKED_PALETTE: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Rectangle {
    pub x: usize,
    pub y: usize,
    pub width: usize,
    pub height: usize,
}

impl Rectangle {
    fn between((x, y): (usize, usize), (right, bottom): (usize, usize)) -> Self {
        Self { x, y, width: right - x, height: bottom - y }
    }

    fn end(self) -> (usize, usize) {
        (self.x + self.width, self.y + self.height)
    }

    pub fn whole(picture: &Picture) -> Self {
        Self::between((0, 0), (picture.width, picture.height))
    }

    /// The smallest that holds both.
    pub fn around(self, other: Self) -> Self {
        let ((right, bottom), (other_right, other_bottom)) = (self.end(), other.end());
        Self::between((self.x.min(other.x), self.y.min(other.y)), (right.max(other_right), bottom.max(other_bottom)))
    }

    pub fn within(self, picture: &Picture) -> Self {
        let clip = |(x, y): (usize, usize)| (x.min(picture.width), y.min(picture.height));
        Self::between(clip((self.x, self.y)), clip(self.end()))
    }

    /// Where its rows lie among the pixels of a picture of this width.
    pub fn rows(self, stride: usize) -> impl Iterator<Item = Range<usize>> {
        (self.y..self.end().1).map(move |y| y * stride + self.x..y * stride + self.end().0)
    }

    pub fn tiles(self) -> impl Iterator<Item = Self> {
        let (right, bottom) = self.end();
        let tile = move |x: usize, y: usize| Self::between((x, y), (right.min(x + TILE), bottom.min(y + TILE)));
        (self.y..bottom).step_by(TILE).flat_map(move |y| (self.x..right).step_by(TILE).map(move |x| tile(x, y)))
    }

    pub fn write_header(self, encoding: i32, message: &mut Vec<u8>) {
        message
            .extend([self.x, self.y, self.width, self.height].map(|value| (value as u16).to_be_bytes()).as_flattened());
        message.extend(encoding.to_be_bytes());
    }
}

#[derive(Clone, Default)]
pub struct PixelFormat {
    /// The greatest value and the shift of red, green and blue.
    channels: [(u32, u32); 3],
    big_endian: bool,
    uses_colour_map: bool,
    bytes: usize,
    /// The bytes of a pixel that ZRLE sends.
    compact: Range<usize>,
}

impl PixelFormat {
    /// That of a [`Picture`] on a little-endian host.
    pub const NATIVE: [u8; 16] = [32, 24, 0, 1, 0, 255, 0, 255, 0, 255, 16, 8, 0, 0, 0, 0];
    /// What the colour map holds, for a client that wants one.
    const MAPPED: [(u32, u32); 3] = [(7, 5), (7, 2), (3, 0)];

    pub fn parse(fields: [u8; 16]) -> io::Result<Self> {
        let [bits, depth, big_endian, true_colour, ..] = fields;
        let (big_endian, uses_colour_map, bytes) = (big_endian != 0, true_colour == 0, usize::from(bits / 8));
        let channel = |index: usize| {
            (u16::from_be_bytes([fields[4 + 2 * index], fields[5 + 2 * index]]).into(), fields[10 + index].into())
        };
        let channels = if uses_colour_map { Self::MAPPED } else { std::array::from_fn(channel) };
        if !matches!(bits, 8 | 16 | 32) || channels.iter().any(|&(_, shift)| shift >= bits.into()) {
            return Err(violation("the client asked for a pixel format that cannot be"));
        }
        let used = channels.iter().fold(0, |used, (greatest, shift)| used | greatest << shift);
        let compact = match (used >> 24, used & 0xff, big_endian) {
            _ if bits != 32 || depth > 24 || uses_colour_map => 0..bytes,
            (0, _, false) | (1.., 0, true) => 0..3,
            (0, _, true) | (_, 0, false) => 1..4,
            _ => 0..bytes,
        };
        Ok(Self { channels, big_endian, uses_colour_map, bytes, compact })
    }

    /// A pixel's bytes on the wire are the first of these.
    fn convert(&self, pixel: u32) -> [u8; 4] {
        let [_, levels @ ..] = pixel.to_be_bytes();
        let scaled =
            |(level, (greatest, shift)): (u8, (u32, u32))| ((u32::from(level) * greatest + 127) / 255) << shift;
        let value = levels.into_iter().zip(self.channels).map(scaled).fold(0, |value, part| value | part);
        if self.big_endian { (value << (32 - 8 * self.bytes)).to_be_bytes() } else { value.to_le_bytes() }
    }
}

pub struct Encoder {
    format: PixelFormat,
    /// One stream lasts as long as the connection.
    zlib: ZlibEncoder<Vec<u8>>,
}

impl Default for Encoder {
    fn default() -> Self {
        Self { format: PixelFormat::default(), zlib: ZlibEncoder::new(Vec::new(), Compression::fast()) }
    }
}

impl Encoder {
    pub fn set_format(&mut self, format: PixelFormat, message: &mut Vec<u8>) {
        if format.uses_colour_map {
            // 256 colours, from number 0.
            message.extend([SET_COLOUR_MAP, 0, 0, 0, 1, 0]);
            let level = |number: u32, (greatest, shift): (u32, u32)| (number >> shift & greatest) * 0xffff / greatest;
            let levels = (0..256).flat_map(|number| format.channels.map(|channel| level(number, channel) as u16));
            message.extend(levels.flat_map(u16::to_be_bytes));
        }
        self.format = format;
    }

    pub fn encode(
        &mut self,
        picture: &Picture,
        area: Rectangle,
        compressed: bool,
        message: &mut Vec<u8>,
    ) -> io::Result<()> {
        let pixels = |area: Rectangle| area.rows(picture.width).flat_map(|row| &picture.pixels[row]).copied();
        area.write_header(if compressed { ZRLE } else { RAW }, message);
        if !compressed {
            pixels(area).for_each(|pixel| message.extend(&self.format.convert(pixel)[..self.format.bytes]));
            return Ok(());
        }
        let mut tiles = Vec::new();
        area.tiles().for_each(|tile| self.encode_tile(&pixels(tile).collect::<Vec<_>>(), tile.width, &mut tiles));
        self.zlib.write_all(&tiles)?;
        self.zlib.flush()?;
        message.extend((self.zlib.get_ref().len() as u32).to_be_bytes());
        message.append(self.zlib.get_mut());
        Ok(())
    }

    fn encode_tile(&self, pixels: &[u32], width: usize, out: &mut Vec<u8>) {
        let put = |out: &mut Vec<u8>, pixel: u32| out.extend(&self.format.convert(pixel)[self.format.compact.clone()]);
        let runs: Vec<&[u32]> = pixels.chunk_by(u32::eq).collect();
        let Some(palette) = palette(&runs) else {
            // Runs pay once they are two pixels long.
            if 2 * runs.len() > pixels.len() {
                out.push(0);
                return pixels.iter().for_each(|&pixel| put(out, pixel));
            }
            out.push(RUNS);
            return runs.iter().for_each(|run| {
                put(out, run[0]);
                put_length(out, run.len());
            });
        };
        let index = |pixel: u32| palette.partition_point(|&colour| colour < pixel) as u8;
        let packed = palette.len() <= LARGEST_PACKED_PALETTE;
        out.push(palette.len() as u8 | if packed { 0 } else { RUNS });
        palette.iter().for_each(|&colour| put(out, colour));
        if !packed {
            for run in runs {
                out.push(index(run[0]) | if run.len() > 1 { RUNS } else { 0 });
                if run.len() > 1 {
                    put_length(out, run.len());
                }
            }
        } else if palette.len() > 1 {
            let bits = ((palette.len() - 1).ilog2() as usize + 1).next_power_of_two();
            let pack = |group: &[u32]| -> u8 {
                (1..).zip(group).map(|(place, &pixel): (usize, _)| index(pixel) << (8 - bits * place)).sum()
            };
            out.extend(pixels.chunks(width).flat_map(|row| row.chunks(8 / bits).map(pack)));
        }
    }
}

/// The colours in order, unless there are too many.
fn palette(runs: &[&[u32]]) -> Option<Vec<u32>> {
    let mut palette = Vec::new();
    for run in runs {
        match palette.binary_search(&run[0]) {
            Err(_) if palette.len() == LARGEST_PALETTE => return None,
            Err(place) => palette.insert(place, run[0]),
            Ok(_) => {}
        }
    }
    Some(palette)
}

fn put_length(out: &mut Vec<u8>, length: usize) {
    out.extend(std::iter::repeat_n(255, (length - 1) / 255));
    out.push(((length - 1) % 255) as u8);
}
