//! The host's ends of a sound card: a WAV file that takes what is played, and one that is heard by the microphone.

use std::fs::File;
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use retake_devices::sound::{RATES, Resampler, SAMPLE_BYTES, Sample};

use crate::{OpenError, OptionError, OptionList};

const USUAL_RATE: u32 = 44_100;
/// A WAV file counts its bytes in 32 bits.
const MAX_SAMPLES: u32 = (u32::MAX - 1024) / SAMPLE_BYTES as u32;

/// What `-audiodev` describes. The default is silence both ways.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Audiodev {
    /// With its rate.
    output: Option<(PathBuf, u32)>,
    input: Option<PathBuf>,
}

impl Audiodev {
    /// Where the guest's sound goes.
    pub fn speaker_file(&self) -> Option<&Path> {
        self.output.as_ref().map(|(path, _)| path.as_path())
    }

    /// Claims the keys of a back end of this `kind`.
    pub fn parse(kind: &str, options: &mut OptionList) -> Result<Audiodev, OptionError> {
        match kind {
            "none" => return Ok(Audiodev::default()),
            "wav" => {}
            _ => return Err(OptionError(format!("the sound back ends are none and wav, not {kind:?}"))),
        }
        for (key, only) in [("out.channels", "2"), ("out.format", "s16")] {
            if options.take(key).is_some_and(|value| value != only) {
                return Err(OptionError(format!("{key} can only be {only}")));
            }
        }
        let rate = options.take("out.frequency").map_or(Some(USUAL_RATE), |text| text.parse().ok());
        let rate = rate.filter(|rate| RATES.contains(rate)).ok_or_else(|| OptionError(rate_rule("out.frequency")))?;
        let input = options.take("in.path").map(crate::path_of);
        let output = options.take("path").or_else(|| input.is_none().then(|| "qemu.wav".into()));
        Ok(Audiodev { output: output.map(|path| (crate::path_of(path), rate)), input })
    }

    pub fn open_microphone(&self) -> Result<Option<Microphone>, OpenError> {
        let open = |path: &PathBuf| Microphone::open(path).map_err(|cause| OpenError::new(path.display(), cause));
        self.input.as_ref().map(open).transpose()
    }

    pub fn open_speaker(&self) -> Result<Option<Speaker>, OpenError> {
        let Some((path, rate)) = &self.output else { return Ok(None) };
        let is_input =
            |input: &PathBuf| input.canonicalize().is_ok_and(|input| path.canonicalize().ok() == Some(input));
        let opened = match self.input.as_ref().is_some_and(is_input) {
            true => Err(io::Error::other("it is the microphone's file too")),
            false => Speaker::open(path, *rate),
        };
        opened.map(Some).map_err(|cause| OpenError::new(path.display(), cause))
    }
}

fn rate_rule(what: &str) -> String {
    format!("{what} must be from {} to {} Hz", RATES.start(), RATES.end())
}

fn to_io(error: hound::Error) -> io::Error {
    match error {
        hound::Error::IoError(error) => error,
        other => io::Error::other(other),
    }
}

pub struct Microphone {
    reader: WavReader<BufReader<File>>,
    ended: bool,
}

impl Microphone {
    fn open(path: &Path) -> io::Result<Microphone> {
        // The machine's thread reads it, and must not wait for a pipe.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut reader = WavReader::open(path).map_err(to_io)?;
        if !RATES.contains(&reader.spec().sample_rate) {
            return Err(io::Error::other(rate_rule("its rate")));
        }
        // The library objects to a format only when it meets a sample.
        next_word(&mut reader).transpose().map_err(to_io)?;
        Ok(Microphone { reader: WavReader::open(path).map_err(to_io)?, ended: false })
    }

    pub fn rate(&self) -> u32 {
        self.reader.spec().sample_rate
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Up to `count` samples of the first two channels, as bytes. A file that is cut short ends there.
    pub fn read(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while !self.ended && bytes.len() < count * SAMPLE_BYTES {
            let channels = (0..self.reader.spec().channels).map(|_| next_word(&mut self.reader)?.ok());
            match channels.collect::<Option<Vec<i16>>>().as_deref() {
                Some(&[left, right, ..] | &[left @ right]) => {
                    bytes.extend([left, right].map(i16::to_le_bytes).concat())
                }
                _ => self.ended = true,
            }
        }
        bytes
    }
}

fn next_word(reader: &mut WavReader<BufReader<File>>) -> Option<hound::Result<i16>> {
    let WavSpec { sample_format, bits_per_sample, .. } = reader.spec();
    Some(match sample_format {
        SampleFormat::Float => reader.samples::<f32>().next()?.map(|level| (level * 32768.0) as i16),
        SampleFormat::Int => {
            reader.samples::<i32>().next()?.map(|level| (i64::from(level) << 16 >> bits_per_sample) as i16)
        }
    })
}

/// Writes on a thread of its own. The file is valid after each piece, so a killed process leaves what was played.
pub struct Speaker {
    pieces: Sender<(u32, Vec<Sample>)>,
    thread: JoinHandle<io::Result<()>>,
}

impl Speaker {
    fn open(path: &Path, sample_rate: u32) -> io::Result<Speaker> {
        let format = WavSpec { channels: 2, sample_rate, bits_per_sample: 16, sample_format: SampleFormat::Int };
        let mut writer = WavWriter::create(path, format).map_err(to_io)?;
        writer.flush().map_err(to_io)?;
        let (pieces, queue) = channel();
        let thread = thread::Builder::new().name("sound".into()).spawn(move || write(writer, &queue).map_err(to_io))?;
        Ok(Speaker { pieces, thread })
    }

    pub fn play(&self, rate: u32, samples: Vec<Sample>) {
        // `finish` tells why the thread has ended.
        let _ = self.pieces.send((rate, samples));
    }

    /// Waits until everything is written.
    pub fn finish(self) -> io::Result<()> {
        drop(self.pieces);
        self.thread.join().unwrap_or_else(|_| Err(io::Error::other("the writer failed")))
    }
}

fn write(mut writer: WavWriter<BufWriter<File>>, queue: &Receiver<(u32, Vec<Sample>)>) -> hound::Result<()> {
    let mut resampler = Resampler::default();
    while let Ok(first) = queue.recv() {
        for (rate, samples) in std::iter::once(first).chain(queue.try_iter().take(64)) {
            let mut samples = samples.into_iter();
            while let Some(sample) = resampler.next(rate, writer.spec().sample_rate, &mut samples) {
                if writer.duration() == MAX_SAMPLES {
                    return Err(io::Error::other("a WAV file holds at most 4 GiB").into());
                }
                sample.into_iter().try_for_each(|side| writer.write_sample(side))?;
            }
        }
        writer.flush()?;
    }
    writer.finalize()
}
