//! `-netdev`, `-nic`, `-net`, `-object filter-replay` and the network cards of `-device`.

use retake_host::network::Netdev;
use retake_host::{OptionError, OptionList};
use retake_machine::{Board, NetworkCard, NetworkModel};

use super::options::{Outcome, expect, refuse};
use crate::peripherals::Segment;
use crate::report::Usage;

/// What options name cards by, with the names that only `model=` has.
const MODELS: [(&str, NetworkModel); 7] = [
    ("rtl8139", NetworkModel::Rtl8139),
    ("e1000", NetworkModel::E1000),
    ("e1000-82540em", NetworkModel::E1000),
    ("virtio-net-pci", NetworkModel::Virtio),
    ("virtio-net", NetworkModel::Virtio),
    ("virtio-net-device", NetworkModel::VirtioMmio),
    ("virtio", NetworkModel::Virtio),
];

#[derive(Clone, Default)]
pub struct NetworkOptions {
    pub board: Board,
    /// Any of `-netdev`, `-nic` and `-net` takes the default card away.
    is_configured: bool,
    pub cards: Vec<(Segment, NetworkCard)>,
    pub networks: Vec<(Segment, Netdev)>,
    /// The back ends that filters name.
    filtered: Vec<Segment>,
}

fn model(name: &str) -> Option<NetworkModel> {
    MODELS.iter().find(|(known, _)| *known == name).map(|&(_, model)| model)
}

fn named_model(board: Board, list: &mut OptionList) -> Result<NetworkModel, OptionError> {
    let known = list.take("model").map_or(Some(board.usual_network_model()), |name| model(&name));
    known.ok_or_else(|| OptionError("the models are e1000, rtl8139, virtio-net-pci and virtio-net-device".into()))
}

fn parse_mac(text: &str) -> Result<[u8; 6], OptionError> {
    let byte = |pair: &str| u8::from_str_radix(pair, 16).ok().filter(|_| !pair.starts_with('+'));
    let bytes: Option<Vec<u8>> = text.split([':', '-']).map(byte).collect();
    match bytes.and_then(|bytes| <[u8; 6]>::try_from(bytes).ok()) {
        Some(mac) if mac[0] & 1 == 0 => Ok(mac),
        Some(_) => Err(OptionError(format!("{text} is a multicast address"))),
        None => Err(OptionError(format!("{text:?} is not an Ethernet address"))),
    }
}

/// The segment that `netdev=` or `vlan=` names.
fn segment(list: &mut OptionList) -> Result<Option<Segment>, OptionError> {
    match (list.take("netdev"), list.take("vlan").map(|number| number.parse())) {
        (None, None) => Ok(None),
        (Some(id), None) => Ok(Some(Segment::Named(id))),
        (None, Some(Ok(number))) => Ok(Some(Segment::Hub(number))),
        _ => Err(OptionError("needs either netdev=ID or vlan=NUMBER".into())),
    }
}

impl NetworkOptions {
    pub fn netdev(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("type"));
        let id = list.take("id").ok_or_else(|| OptionError("needs id=NAME".into()))?;
        self.add_network(Segment::Named(id), &list.take("type").unwrap_or_default(), &mut list)?;
        list.finish()
    }

    pub fn nic(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("type"));
        self.is_configured = true;
        let kind = list.take("type").unwrap_or_else(|| "user".into());
        if kind != "none" {
            let segment = list.take("id").map_or(Segment::Own(self.cards.len()), Segment::Named);
            self.add_card(segment.clone(), named_model(self.board, &mut list)?, list.take("mac"))?;
            self.add_network(segment, &kind, &mut list)?;
        }
        list.finish()
    }

    pub fn net(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("type"));
        self.is_configured = true;
        // Names are for QEMU's monitor, and nothing here refers to them.
        list.take("name");
        list.take("id");
        match (list.take("type").unwrap_or_default().as_str(), segment(&mut list)?.unwrap_or(Segment::Hub(0))) {
            ("none", _) => {}
            ("nic", segment) => self.add_card(segment, named_model(self.board, &mut list)?, list.take("macaddr"))?,
            (kind, segment @ Segment::Hub(_)) => self.add_network(segment, kind, &mut list)?,
            _ => return refuse("only -net nic takes netdev"),
        }
        list.finish()
    }

    /// Says whether `name` is a network card.
    pub fn device(&mut self, name: &str, list: &mut OptionList) -> Result<bool, OptionError> {
        let Some(model) = model(name).filter(|_| name != "virtio") else { return Ok(false) };
        if list.take("romfile").is_some_and(|file| !file.is_empty()) {
            return Err(OptionError("romfile can only be empty: the cards have no boot ROM".into()));
        }
        expect(list, "rombar", &["0"])?;
        let segment = segment(list)?.unwrap_or(Segment::Own(self.cards.len()));
        self.add_card(segment, model, list.take("mac")).map(|()| true)
    }

    pub fn object(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("qom-type"));
        if list.take("qom-type").as_deref() != Some("filter-replay") {
            return refuse("the objects are filter-replay and secret");
        }
        list.take("id");
        expect(&mut list, "queue", &["all"])?;
        self.filtered.push(Segment::Named(list.take("netdev").ok_or_else(|| OptionError("needs netdev=ID".into()))?));
        list.finish()
    }

    fn add_card(&mut self, segment: Segment, model: NetworkModel, mac: Option<String>) -> Outcome {
        if matches!(segment, Segment::Named(_)) && self.cards.iter().any(|(taken, _)| *taken == segment) {
            return refuse("another card has that netdev");
        }
        let usual = NetworkCard::numbered(model, self.cards.len() as u8);
        self.cards.push((segment, NetworkCard { mac: mac.map_or(Ok(usual.mac), |text| parse_mac(&text))?, ..usual }));
        Ok(())
    }

    fn add_network(&mut self, segment: Segment, kind: &str, list: &mut OptionList) -> Outcome {
        self.is_configured = true;
        if matches!(segment, Segment::Named(_)) && self.has_network(&segment) {
            return refuse("another netdev has that id");
        }
        self.networks.push((segment, Netdev::parse(kind, list)?));
        Ok(())
    }

    fn has_network(&self, segment: &Segment) -> bool {
        self.networks.iter().any(|(known, _)| known == segment)
    }

    /// Checks the references, and adds the default card if it is due.
    pub fn completed(&self, with_defaults: bool) -> Result<NetworkOptions, Usage> {
        for segment in self.cards.iter().map(|(segment, _)| segment).chain(&self.filtered) {
            if let (Segment::Named(id), false) = (segment, self.has_network(segment)) {
                return Err(Usage(format!("netdev={id}: no -netdev has that id")));
            }
        }
        let mut options = self.clone();
        if with_defaults && !self.is_configured {
            options.nic("user").map_err(|error| Usage(error.0))?;
        }
        Ok(options)
    }

    pub fn contradicts(&self, recorded: &[NetworkCard]) -> bool {
        let described = self.described();
        if self.is_configured { described != recorded } else { !recorded.starts_with(&described) }
    }

    pub fn described(&self) -> Vec<NetworkCard> {
        self.cards.iter().map(|&(_, card)| card).collect()
    }
}
