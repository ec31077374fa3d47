//! What a machine's network cards and sound card are plugged into.

use std::collections::BTreeMap;

use anyhow::Result;
use retake_host::OptionList;
use retake_host::network::{Hub, Netdev, OpenNetdev, UserNetwork};
use retake_host::sound::Audiodev;
use retake_timeline::{Mode, Session};

use crate::report::tell;

/// A network segment, on which all members hear each other.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Segment {
    /// `vlan=N`.
    Hub(u32),
    /// `netdev=ID`.
    Named(String),
    /// That of the card with this number alone.
    Own(usize),
}

#[derive(Default)]
pub struct Peripherals {
    /// The segment of each card.
    pub cards: Vec<Segment>,
    pub networks: Vec<(Segment, Netdev)>,
    pub sound: Audiodev,
}

/// The options of our own `--net`: a user network that does not lead to the host itself.
pub fn parse_net(text: &str) -> Result<UserNetwork, String> {
    let mut list = OptionList::parse(text, None);
    let network = UserNetwork::parse(&mut list).and_then(|network| list.finish().map(|()| network));
    network.map(UserNetwork::without_host).map_err(|error| error.0)
}

impl Peripherals {
    /// The first card on `network`, if there is one.
    pub fn with_user_network(network: Option<UserNetwork>) -> Peripherals {
        let networks = network.map(|network| (Segment::Own(0), Netdev::User(network)));
        Peripherals { cards: vec![Segment::Own(0)], networks: networks.into_iter().collect(), ..Peripherals::default() }
    }

    /// The networks run until the result is dropped. A replay opens neither them nor the microphone.
    pub fn connect(&self, session: &mut Session) -> Result<Vec<OpenNetdev>> {
        if session.mode() == Mode::Replaying {
            session.connect_sound(self.sound.open_speaker()?, None);
            return Ok(Vec::new());
        }
        let mut hubs = BTreeMap::<_, Hub>::new();
        for (card, segment) in (0..).zip(&self.cards) {
            session.connect_network(card, hubs.entry(segment).or_default().port());
        }
        let opened =
            self.networks.iter().map(|(segment, netdev)| netdev.open(hubs.entry(segment).or_default().port(), &tell));
        let (networks, microphone) = (opened.collect::<Result<_, _>>()?, self.sound.open_microphone()?);
        session.connect_sound(self.sound.open_speaker()?, microphone);
        Ok(networks)
    }
}
