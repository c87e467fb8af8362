// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks the kernel, and hands over its answers undecoded.
//!
//! The replies are not given to netlink-packet-route: it discards a whole message when it cannot
//! decode one attribute, and `show` must list every qdisc.

use anyhow::{bail, Context, Result};
use aqm_proto::attribute::{Attributes, Fields};
use netlink_packet_core::{
    NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable, NLMSG_DONE,
    NLMSG_ERROR, NLM_F_ACK, NLM_F_DUMP, NLM_F_ECHO, NLM_F_REQUEST,
};
use netlink_sys::Socket;
use nix::errno::Errno;
use nix::libc::MSG_DONTWAIT;
use std::io::ErrorKind;

/// The kernel fills at most 32 KiB at a time.
const BUFFER_SIZE: usize = 64 << 10;
/// The extended acknowledgement follows the echoed header of the request.
const ECHOED_HEADER: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// Reads the payload of one reply.
type Parse<T> = fn(&[u8]) -> Option<T>;

/// All that the kernel says to one message.
pub(super) struct Answer<T> {
    found: Vec<T>,
    pub(super) errno: Option<Errno>,
    /// With a request that it has carried out, they are a warning.
    pub(super) words: Option<String>,
}

impl<T> Answer<T> {
    /// `last` is the payload of the reply that ends it.
    fn new(found: Vec<T>, last: &[u8]) -> Self {
        let mut fields = Fields(last);
        let code = fields.take().map_or(0, i32::from_ne_bytes);
        let words = fields.0.get(ECHOED_HEADER..).and_then(|it| nested(it, &[NLMSGERR_ATTR_MSG]));
        Self {
            found,
            errno: (code < 0).then(|| Errno::from_raw(-code)),
            words: words.map(|it| string(it).trim_end_matches('.').into()),
        }
    }

    fn into_result(self) -> Result<Vec<T>, Errno> {
        self.errno.map_or(Ok(self.found), Err)
    }
}

pub(super) struct Queries {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Queries {
    pub(super) fn open(protocol: isize) -> std::io::Result<Self> {
        let socket = Socket::new(protocol)?;
        socket.set_ext_ack(true)?;
        socket.set_cap_ack(true)?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(BUFFER_SIZE) })
    }

    /// Every object of a sort.
    pub(super) fn all<T>(
        &mut self,
        message: impl NetlinkSerializable,
        parse: Parse<T>,
    ) -> Result<Vec<T>> {
        self.ask(message, NLM_F_DUMP, parse)?.into_result().context("the dump failed")
    }

    /// One object. The inner error is the kernel's.
    pub(super) fn one<T>(
        &mut self,
        message: impl NetlinkSerializable,
        parse: Parse<T>,
    ) -> Result<Result<Option<T>, Errno>> {
        Ok(self.ask(message, NLM_F_ECHO | NLM_F_ACK, parse)?.into_result().map(|mut it| it.pop()))
    }

    /// Has the kernel change something.
    pub(super) fn tell(
        &mut self,
        message: impl NetlinkSerializable,
        flags: u16,
    ) -> Result<Answer<()>> {
        self.ask(message, NLM_F_ACK | flags, |_| None)
    }

    fn ask<T>(
        &mut self,
        message: impl NetlinkSerializable,
        flags: u16,
        parse: Parse<T>,
    ) -> Result<Answer<T>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0).context("cannot ask the kernel")?;

        // Anything but a dump is answered within the send, or never.
        let wait = if flags == NLM_F_DUMP { 0 } else { MSG_DONTWAIT };
        let mut found = Vec::new();
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, wait) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        || error.raw_os_error() == Some(Errno::ENOBUFS as i32) =>
                {
                    bail!("the kernel did not answer, as when it is out of memory; \"aqmtc qdisc show\" tells whether the command took effect")
                }
                outcome => outcome.context("cannot read the kernel's answer")?,
            };
            let mut rest = &self.buffer[..];
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest)?;
                rest =
                    rest.get((reply.length() as usize).next_multiple_of(4)..).unwrap_or_default();
                if reply.sequence_number() != self.sequence {
                    continue;
                }
                if matches!(reply.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    return Ok(Answer::new(found, reply.payload()));
                }
                found.extend(parse(reply.payload()));
            }
        }
    }
}

/// The next `N` words of 32 bits.
pub(super) fn words<const N: usize>(fields: &mut Fields<'_>) -> Option<[u32; N]> {
    let mut words = [0; N];
    for word in &mut words {
        *word = u32::from_ne_bytes(fields.take()?);
    }
    Some(words)
}

/// The payload at the end of a path of nested attribute types.
pub(super) fn nested<'a>(bytes: &'a [u8], path: &[u16]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, wanted| {
        Attributes(bytes).flatten().find(|(attribute, _)| attribute == wanted).map(|it| it.1)
    })
}

/// A string attribute.
pub(super) fn string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}
