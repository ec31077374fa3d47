//! The options of `-netdev user`, and the one rule for what a guest may reach.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::str::FromStr;

use smoltcp::wire::Ipv4Cidr;

use crate::{OptionError, OptionList};

pub const DNS_PORT: u16 = 53;
const USUAL_SUBNET: Ipv4Cidr = Ipv4Cidr::new(Ipv4Addr::new(10, 0, 2, 0), 24);
/// The smallest subnet that holds the usual addresses.
const LONGEST_PREFIX: u8 = 27;
/// Both names then fit a DHCP answer of the size that every client takes.
const MAX_NAME: usize = 120;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UserNetwork {
    pub(super) subnet: Ipv4Cidr,
    pub(super) gateway: Ipv4Addr,
    pub(super) dns: Ipv4Addr,
    pub(super) first_lease: Ipv4Addr,
    pub(super) hostname: Option<String>,
    pub(super) domain: Option<String>,
    pub(super) restricted: bool,
    pub(super) forwards: Vec<Forward>,
    /// Where queries go. If the user names none, it is the host's resolver at the time of opening.
    pub(super) resolver: Option<SocketAddr>,
    host_is_reachable: bool,
}

/// A port of the host that leads into the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forward {
    pub udp: bool,
    pub host: SocketAddrV4,
    pub guest: SocketAddrV4,
}

impl UserNetwork {
    /// Keeps the guest away from the host's loopback, and from link-local addresses.
    pub fn without_host(self) -> UserNetwork {
        UserNetwork { host_is_reachable: false, ..self }
    }

    /// Claims the keys of a user network.
    pub fn parse(options: &mut OptionList) -> Result<UserNetwork, OptionError> {
        if options.switch("ipv6")? == Some(true) || options.switch("ipv4")? == Some(false) {
            return Err(OptionError("the user network has only IPv4".into()));
        }
        let subnet = options.take("net").map_or(Ok(USUAL_SUBNET), |text| parse_subnet(&text))?;
        let mut address = |key: &str, usual: u32| {
            let usual = Ipv4Addr::from(subnet.address().to_bits() + usual);
            let address = options.take(key).map_or(Ok(usual), |text| parse(&text, "an IPv4 address"))?;
            let usable = is_host_of(subnet, address).then_some(address);
            usable.ok_or_else(|| OptionError(format!("{key}: {address} is no host of {subnet}")))
        };
        let (gateway, dns, first_lease) = (address("host", 2)?, address("dns", 3)?, address("dhcpstart", 15)?);
        if first_lease == gateway || first_lease == dns {
            return Err(OptionError("dhcpstart must differ from host and dns".into()));
        }
        let [hostname, domain] = ["hostname", "domainname"].map(|key| options.take(key));
        if hostname.iter().chain(&domain).any(|name| !(1..=MAX_NAME).contains(&name.len())) {
            return Err(OptionError(format!("hostname and domainname have 1 to {MAX_NAME} bytes")));
        }
        let forwards = options.take_all("hostfwd").into_iter().map(|rule| Forward::parse(&rule, subnet, first_lease));
        Ok(UserNetwork {
            subnet,
            gateway,
            dns,
            first_lease,
            hostname,
            domain,
            forwards: forwards.collect::<Result<_, _>>()?,
            restricted: options.switch("restrict")?.unwrap_or(false),
            resolver: options.take("resolver").map(|text| parse_resolver(&text)).transpose()?,
            host_is_reachable: true,
        })
    }

    /// Where on the host's side traffic for `destination` goes, if anywhere.
    pub(super) fn route(&self, destination: SocketAddrV4) -> Option<SocketAddr> {
        let (address, port) = (*destination.ip(), destination.port());
        if self.restricted || port == 0 {
            None
        } else if address == self.dns && port == DNS_PORT {
            self.resolver
        } else if address == self.gateway {
            self.host_is_reachable.then_some((Ipv4Addr::LOCALHOST, port).into())
        } else if self.subnet.contains_addr(&address) || address.is_link_local() && !self.host_is_reachable {
            None
        } else {
            is_unicast_elsewhere(address).then_some(destination.into())
        }
    }

    pub(super) fn is_ours(&self, address: Ipv4Addr) -> bool {
        address == self.gateway || address == self.dns
    }

    /// Whether a guest may have this address.
    pub(super) fn is_guest(&self, address: Ipv4Addr) -> bool {
        is_host_of(self.subnet, address) && !self.is_ours(address)
    }
}

/// Linux takes an address in 0.0.0.0/8 for the host itself.
fn is_unicast_elsewhere(address: Ipv4Addr) -> bool {
    !matches!(address.octets()[0], 0 | 127 | 224..)
}

fn is_host_of(subnet: Ipv4Cidr, address: Ipv4Addr) -> bool {
    subnet.contains_addr(&address) && address != subnet.address() && Some(address) != subnet.broadcast()
}

fn parse<T: FromStr>(text: &str, what: &str) -> Result<T, OptionError> {
    text.parse().map_err(|_| OptionError(format!("{text:?} is not {what}")))
}

/// `ADDRESS[/BITS]` or `ADDRESS/MASK`.
fn parse_subnet(text: &str) -> Result<Ipv4Cidr, OptionError> {
    let (address, mask) = text.split_once('/').unwrap_or((text, "24"));
    let address: Ipv4Addr = parse(address, "an IPv4 address")?;
    let of_mask = |mask: Ipv4Addr| Some(Ipv4Cidr::from_netmask(address, mask).ok()?.prefix_len());
    match mask.parse().ok().or_else(|| of_mask(mask.parse().ok()?)) {
        Some(bits @ 8..=LONGEST_PREFIX) if is_unicast_elsewhere(address) => Ok(Ipv4Cidr::new(address, bits).network()),
        _ => Err(OptionError(format!("net needs a unicast subnet with a prefix of 8 to {LONGEST_PREFIX} bits"))),
    }
}

fn parse_resolver(text: &str) -> Result<SocketAddr, OptionError> {
    text.parse().map(|address: IpAddr| (address, DNS_PORT).into()).or_else(|_| parse(text, "an ADDRESS[:PORT]"))
}

/// The first server that a `resolv.conf` names.
pub fn first_name_server(configuration: &str) -> Option<SocketAddr> {
    configuration.lines().find_map(|line| {
        let address: IpAddr = line.trim_start().strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok()?;
        Some((address, DNS_PORT).into())
    })
}

impl Forward {
    /// `[tcp|udp]:[HOST-ADDRESS]:HOST-PORT-[GUEST-ADDRESS]:GUEST-PORT`.
    fn parse(rule: &str, subnet: Ipv4Cidr, usual_guest: Ipv4Addr) -> Result<Forward, OptionError> {
        let endpoint = |text: &str, usual| {
            let (address, port) = text.split_once(':')?;
            Some(SocketAddrV4::new(if address.is_empty() { usual } else { address.parse().ok()? }, port.parse().ok()?))
        };
        let forward = || {
            let (protocol, ends) =
                rule.split_once(':').filter(|(protocol, _)| ["", "tcp", "udp"].contains(protocol))?;
            let (host, guest) = ends.split_once('-')?;
            let (host, guest) = (endpoint(host, Ipv4Addr::LOCALHOST)?, endpoint(guest, usual_guest)?);
            (guest.port() != 0).then_some(Forward { udp: protocol == "udp", host, guest })
        };
        match forward() {
            Some(forward) if is_host_of(subnet, *forward.guest.ip()) => Ok(forward),
            Some(forward) => Err(OptionError(format!("hostfwd: {} is no host of {subnet}", forward.guest.ip()))),
            None => Err(OptionError(format!("hostfwd needs [tcp|udp]:[ADDRESS]:PORT-[ADDRESS]:PORT, not {rule:?}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(text: &str) -> Result<UserNetwork, OptionError> {
        UserNetwork::parse(&mut OptionList::parse(text, None))
    }

    fn route(network: &UserNetwork, destination: &str) -> Option<String> {
        network.route(destination.parse().unwrap()).map(|target| target.to_string())
    }

    #[test]
    fn only_the_gateway_and_the_name_server_lead_to_the_host() {
        let open = network("resolver=127.0.0.1:5353").unwrap();
        let guarded = open.clone().without_host();
        let restricted = network("resolver=127.0.0.1:5353,restrict=on").unwrap();
        for (destination, when_open, when_guarded) in [
            ("10.0.2.2:80", Some("127.0.0.1:80"), None),
            ("10.0.2.2:53", Some("127.0.0.1:53"), None),
            ("10.0.2.3:53", Some("127.0.0.1:5353"), Some("127.0.0.1:5353")),
            ("192.0.2.1:80", Some("192.0.2.1:80"), Some("192.0.2.1:80")),
            ("169.254.1.1:80", Some("169.254.1.1:80"), None),
        ] {
            assert_eq!(route(&open, destination).as_deref(), when_open, "{destination}");
            assert_eq!(route(&guarded, destination).as_deref(), when_guarded, "{destination}");
            assert_eq!(route(&restricted, destination), None, "{destination}");
        }
        let nowhere = "10.0.2.3:80 10.0.2.16:80 10.0.2.255:80 127.0.0.1:80 127.9.9.9:80 0.0.0.0:80 0.1.2.3:80 \
                       224.0.0.1:80 255.255.255.255:80 192.0.2.1:0";
        for destination in nowhere.split_whitespace() {
            assert_eq!((route(&open, destination), route(&guarded, destination)), (None, None), "{destination}");
        }
    }

    #[test]
    fn addresses_follow_the_subnet_and_forwards_stay_on_loopback() {
        let rules = "hostfwd=::2222-:22,hostfwd=udp:192.0.2.7:53-192.168.76.9:5353";
        let network = network(&format!("net=192.168.76.1/255.255.255.0,{rules}")).unwrap();
        assert_eq!([network.gateway, network.dns].map(|address| address.to_string()), ["192.168.76.2", "192.168.76.3"]);
        let shown = network.forwards.iter().map(|rule| format!("{} {} {}", rule.udp, rule.host, rule.guest));
        assert!(shown.eq(["false 127.0.0.1:2222 192.168.76.15:22", "true 192.0.2.7:53 192.168.76.9:5353"]));
    }

    #[test]
    fn bad_options_are_refused() {
        let bad = "net=10.0.2.0/30 net=127.0.0.0/8 net=x host=10.0.3.1 dns=10.0.2.255 dhcpstart=10.0.2.2 ipv6=on \
                   hostname= resolver=name hostfwd=tcp::1 hostfwd=sctp::1-:1 hostfwd=::1-10.9.9.9:1 hostfwd=::1-:0";
        bad.split_whitespace().for_each(|text| assert!(network(text).is_err(), "{text}"));
    }

    #[test]
    fn the_first_usable_name_server_is_taken() {
        let found = first_name_server("# nameserver 192.0.2.1\nnameserver x\n nameserver\t192.0.2.2 # here\n");
        assert_eq!(found, "192.0.2.2:53".parse().ok());
    }
}
