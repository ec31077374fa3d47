//! The host's ends of a machine's network cards and sound card.
//!
//! They are read only as fast as the cards have room, so a slow guest loses nothing.

use std::io;

use retake_host::network::Port;
use retake_host::sound::{Microphone, Speaker};
use retake_machine::{Input, Machine, Output};

use crate::{Mode, Session};

/// The microphone is topped up by this many samples at a time.
const MICROPHONE_SAMPLES: usize = 8192;

#[derive(Default)]
pub(crate) struct Peripherals {
    cards: Vec<(u8, Port)>,
    microphone: Option<Microphone>,
    speaker: Option<Speaker>,
}

impl Peripherals {
    fn card_with_frame(&self, machine: &Machine) -> Option<&(u8, Port)> {
        self.cards.iter().find(|(card, port)| port.has_frame() && machine.frame_room(*card) > 0)
    }

    fn has_sound(&self, machine: &Machine) -> bool {
        self.microphone.as_ref().is_some_and(|microphone| !microphone.has_ended())
            && machine.microphone_room() >= MICROPHONE_SAMPLES
    }

    pub fn has_input(&self, machine: &Machine) -> bool {
        self.has_sound(machine) || self.card_with_frame(machine).is_some()
    }

    /// The next input for which the machine has room.
    pub fn take_input(&mut self, machine: &Machine) -> Option<Input> {
        if self.has_sound(machine) {
            let microphone = self.microphone.as_mut()?;
            return Some(Input::Microphone { rate: microphone.rate(), samples: microphone.read(MICROPHONE_SAMPLES) });
        }
        let (card, port) = self.card_with_frame(machine)?;
        Some(Input::Frame { card: *card, bytes: port.receive()? })
    }

    pub fn deliver(&self, output: Output) {
        match (output, &self.speaker) {
            (Output::Frame { card, bytes }, _) => {
                if let Some((_, port)) = self.cards.iter().find(|(connected, _)| *connected == card) {
                    port.send(bytes);
                }
            }
            (Output::Sound { rate, samples }, Some(speaker)) => speaker.play(rate, samples),
            _ => {}
        }
    }
}

impl Session {
    /// Plugs a network card in. A replay touches no network, so there this does nothing.
    pub fn connect_network(&mut self, card: u8, port: Port) {
        if self.mode() != Mode::Replaying {
            let handle = self.handle();
            port.set_waker(move || handle.post(|_| ()));
            self.peripherals.cards.push((card, port));
        }
    }

    /// Connects the sound card. A replay takes no input from the microphone.
    pub fn connect_sound(&mut self, speaker: Option<Speaker>, microphone: Option<Microphone>) {
        (self.peripherals.speaker, self.peripherals.microphone) = (speaker, microphone);
    }

    /// Disconnects the speaker, once it has taken all that was played.
    pub fn finish_sound(&mut self) -> io::Result<()> {
        self.peripherals.speaker.take().map_or(Ok(()), Speaker::finish)
    }
}
