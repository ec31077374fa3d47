//! Changes the rate of a stream by linear interpolation, in integers. At equal rates it changes nothing.

use serde::{Deserialize, Serialize};

use super::Sample;

#[derive(Default, Serialize, Deserialize)]
pub struct Resampler {
    earlier: Sample,
    later: Sample,
    /// How far the next sample lies from `earlier`, where `later` lies at the rate of the result.
    phase: u32,
}

impl Resampler {
    /// The next sample at the rate `to`, which is not zero, of a stream at the rate `from`. `None` if it runs dry.
    pub fn next(&mut self, from: u32, to: u32, stream: &mut impl Iterator<Item = Sample>) -> Option<Sample> {
        if from == to {
            return stream.next();
        }
        while self.phase >= to {
            (self.earlier, self.later) = (self.later, stream.next()?);
            self.phase -= to;
        }
        let between = |side: usize| {
            let (earlier, later) = (i64::from(self.earlier[side]), i64::from(self.later[side]));
            (earlier + (later - earlier) * i64::from(self.phase) / i64::from(to)) as i16
        };
        let sample = [between(0), between(1)];
        self.phase = self.phase.saturating_add(from);
        Some(sample)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ramp_stays_a_ramp_however_the_stream_is_cut() {
        let ramp: Vec<Sample> = (1..=300).map(|step| [step * 6, step * -6]).collect();
        for (from, to, slope) in [(16_000, 48_000, 2), (48_000, 32_000, 9)] {
            let (mut resampler, mut result) = (Resampler::default(), Vec::new());
            for piece in ramp.chunks(7) {
                let mut piece = piece.iter().copied();
                result.extend(std::iter::from_fn(|| resampler.next(from, to, &mut piece)));
            }
            assert!(result.len().abs_diff((300 * to / from) as usize) <= 3);
            assert!(result[3..].windows(2).all(|pair| pair[1] == [pair[0][0] + slope, pair[0][1] - slope]));
        }
    }
}
