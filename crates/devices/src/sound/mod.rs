//! Sound cards. Sound comes and goes as 16-bit stereo, at a rate that travels with it.

mod ac97;
mod codec;
mod microphone;
mod resampler;

pub use self::ac97::Ac97;
pub use self::microphone::RATES;
pub use self::resampler::Resampler;

/// The left and the right channel at one moment.
pub type Sample = [i16; 2];

/// A sample in memory, in a file or in an input: left then right, each little-endian.
pub const SAMPLE_BYTES: usize = 4;

fn from_bytes([a, b, c, d]: [u8; SAMPLE_BYTES]) -> Sample {
    [i16::from_le_bytes([a, b]), i16::from_le_bytes([c, d])]
}
