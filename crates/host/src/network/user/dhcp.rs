//! The DHCP server. A card keeps its address for as long as the network runs.

use std::net::Ipv4Addr;

use smoltcp::wire::{DhcpMessageType, DhcpOption, DhcpPacket, DhcpRepr, EthernetAddress};

use super::UserNetwork;

const LEASE_SECONDS: u32 = 86_400;
const MAX_LEASES: u32 = 16;
const OPTION_HOST_NAME: u8 = 12;
const OPTION_DOMAIN_NAME: u8 = 15;
/// BOOTP's size, below which some clients ignore a message.
const MIN_MESSAGE: usize = 300;

#[derive(Default)]
pub struct Leases(Vec<(EthernetAddress, Ipv4Addr)>);

impl Leases {
    fn address(&mut self, client: EthernetAddress, network: &UserNetwork) -> Option<Ipv4Addr> {
        if let Some(&(_, address)) = self.0.iter().find(|(holder, _)| *holder == client) {
            return Some(address);
        }
        let pool = (0..MAX_LEASES).map(|index| Ipv4Addr::from(network.first_lease.to_bits() + index));
        let address = pool.filter(|&address| network.is_guest(address)).nth(self.0.len())?;
        self.0.push((client, address));
        Some(address)
    }

    /// The message to broadcast in answer, if any.
    pub fn answer(&mut self, message: &[u8], network: &UserNetwork) -> Option<Vec<u8>> {
        let packet = DhcpPacket::new_checked(message).ok()?;
        let request = DhcpRepr::parse(&packet).ok()?;
        if request.server_identifier.is_some_and(|chosen| chosen != network.gateway) {
            return None;
        }
        let (message_type, lease) = match request.message_type {
            DhcpMessageType::Discover => {
                (DhcpMessageType::Offer, Some(self.address(request.client_hardware_address, network)?))
            }
            DhcpMessageType::Request => {
                let wanted = request.requested_ip.unwrap_or(request.client_ip);
                let lease = self.address(request.client_hardware_address, network).filter(|&lease| lease == wanted);
                (if lease.is_some() { DhcpMessageType::Ack } else { DhcpMessageType::Nak }, lease)
            }
            DhcpMessageType::Inform => (DhcpMessageType::Ack, None),
            _ => return None,
        };
        let granted = message_type != DhcpMessageType::Nak;
        let leads_out = granted && !network.restricted;
        let names: Vec<_> = [(OPTION_HOST_NAME, &network.hostname), (OPTION_DOMAIN_NAME, &network.domain)]
            .into_iter()
            .filter_map(|(kind, name)| Some(DhcpOption { kind, data: name.as_ref().filter(|_| granted)?.as_bytes() }))
            .collect();
        let reply = DhcpRepr {
            message_type,
            secs: 0,
            your_ip: lease.unwrap_or(Ipv4Addr::UNSPECIFIED),
            server_ip: network.gateway,
            router: leads_out.then_some(network.gateway),
            subnet_mask: granted.then_some(network.subnet.netmask()),
            requested_ip: None,
            client_identifier: None,
            server_identifier: Some(network.gateway),
            parameter_request_list: None,
            dns_servers: leads_out.then(|| [network.dns].into_iter().collect()),
            max_size: None,
            lease_duration: lease.map(|_| LEASE_SECONDS),
            renew_duration: None,
            rebind_duration: None,
            additional_options: &names,
            ..request
        };
        let mut bytes = vec![0; reply.buffer_len().max(MIN_MESSAGE)];
        reply.emit(&mut DhcpPacket::new_unchecked(&mut bytes)).ok()?;
        Some(bytes)
    }
}
