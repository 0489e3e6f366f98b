//! A terminal's or task's recent output, and where its viewers stand, in a memfd that outlives the mux.
//!
//! The file is 128 words, placed as the constants below say, and then one ring of bytes for each channel. A page costs
//! nothing until it is written. The layout is part of the keeper's handover format.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Release};

use berth_proto::wire::Channel;
use berth_screen::Modes;
use rustix::fs::{MemfdFlags, SealFlags};

use crate::sys::mapping::{HEADER, Mapping};
use crate::tally::{Counts, Tally};

/// Most viewers of one terminal.
pub(crate) const SEATS: usize = 16;

const FLAGS: usize = 0;
/// The read or write that is under way: the word that it advances (0 for none), that word's value, the most that it can
/// move, and the tally before it.
const INTENT: usize = 1;
/// For each channel, the offset after the last byte.
const HEAD: usize = 5;
/// For each channel, the offset of the first byte that is still there.
const TAIL: usize = 7;
/// The terminal's modes at `TAIL`.
const MODES: usize = 9;
/// For each seat: the viewer's id (0 for none), its role, its input offset, and what it has shown of each channel.
const FIRST_SEAT: usize = 32;
const SEAT_WORDS: usize = 5;
/// For each channel, the offset up to which output has gone to the log.
const LOGGED: usize = FIRST_SEAT + SEATS * SEAT_WORDS;
/// How much of the latest output the log keeps.
const LOG_LIMIT: usize = LOGGED + 2;

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    Pipes = 1,
    Keep = 2,
    InputClosed = 4,
    /// A mux died in a read or write whose length could not be learned.
    Doubt = 8,
    /// It never has a viewer, and is read until the last process has closed its pipes.
    Job = 16,
    /// The controller wants its last screen.
    Screen = 32,
    /// The controller wants to hear when it is used.
    Activity = 64,
    /// Though it has a viewer, its pipes are read as a job's are.
    ReadToEnd = 128,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It started the program, and so gets the output from its first byte.
    Opener,
    Joiner,
    Watcher,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seat(usize);

pub(crate) struct Ring {
    map: Mapping,
    pipes: bool,
}

impl Ring {
    pub(crate) fn create(capacity: u64, pipes: bool, opener: u64) -> io::Result<(OwnedFd, Self)> {
        let memfd = rustix::fs::memfd_create("berth-ring", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        rustix::fs::ftruncate(&memfd, HEADER as u64 + capacity * (1 + u64::from(pipes)))?;
        rustix::fs::fcntl_add_seals(&memfd, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let ring = Self::open(&memfd)?;
        ring.set(Flag::Pipes, pipes);
        ring.take_seat(opener, Role::Opener);
        Ok((memfd, ring))
    }

    pub(crate) fn open(memfd: impl AsFd) -> io::Result<Self> {
        let mut ring = Self { map: Mapping::new(memfd)?, pipes: false };
        ring.pipes = ring.has(Flag::Pipes);
        Ok(ring)
    }

    fn word(&self, index: usize) -> u64 {
        self.map.words()[index].load(Acquire)
    }

    fn store(&self, index: usize, value: u64) {
        self.map.words()[index].store(value, Release);
    }

    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.word(FLAGS) & flag as u64 != 0
    }

    pub(crate) fn set(&self, flag: Flag, on: bool) {
        self.store(FLAGS, if on { self.word(FLAGS) | flag as u64 } else { self.word(FLAGS) & !(flag as u64) });
    }

    pub(crate) fn is_pipes(&self) -> bool {
        self.pipes
    }

    pub(crate) fn channels(&self) -> &'static [Channel] {
        if self.pipes { &[Channel::Stdout, Channel::Stderr] } else { &[Channel::Stdout] }
    }

    pub(crate) fn capacity(&self) -> u64 {
        (self.map.bytes().len() / self.channels().len()) as u64
    }

    pub(crate) fn head(&self, channel: Channel) -> u64 {
        self.word(HEAD + channel as usize)
    }

    pub(crate) fn tail(&self, channel: Channel) -> u64 {
        self.word(TAIL + channel as usize)
    }

    /// Where the bytes from `from` to `to` lie, up to the point at which the ring wraps.
    fn place(&self, channel: Channel, from: u64, to: u64) -> std::ops::Range<usize> {
        let within = from % self.capacity();
        let start = channel as u64 * self.capacity() + within;
        let index = |value| usize::try_from(value).expect("it lies within the mapping");
        index(start)..index(start + to.saturating_sub(from).min(self.capacity() - within))
    }

    pub(crate) fn slices(&self, channel: Channel, from: u64, to: u64) -> [&[u8]; 2] {
        let first = &self.map.bytes()[self.place(channel, from, to)];
        [first, &self.map.bytes()[self.place(channel, from + first.len() as u64, to)]]
    }

    /// The terminal's modes after the bytes before `offset`.
    fn modes_at(&self, offset: u64) -> Modes {
        let mut bytes = [0; Modes::BYTES];
        for (index, word) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
            *word = self.word(MODES + index).to_le_bytes();
        }
        let mut modes = Modes::from_bytes(&bytes);
        for slice in self.slices(Channel::Stdout, self.tail(Channel::Stdout), offset) {
            modes.feed(slice);
        }
        modes
    }

    fn forget_before(&self, channel: Channel, tail: u64) {
        if !self.pipes {
            for (index, word) in self.modes_at(tail).to_bytes().as_chunks().0.iter().enumerate() {
                self.store(MODES + index, u64::from_le_bytes(*word));
            }
        }
        self.store(TAIL + channel as usize, tail);
    }

    /// The terminal's last `most` bytes, after sequences that set the modes they were written in.
    pub(crate) fn history(&self, most: u64) -> Vec<u8> {
        let head = self.head(Channel::Stdout);
        let start = head.saturating_sub(most).max(self.tail(Channel::Stdout));
        let mut modes = self.modes_at(start);
        let recent = self.slices(Channel::Stdout, start, head).concat();
        let mut rest = recent.as_slice();
        while let Some((&byte, after)) = rest.split_first()
            && start > 0
            && (!modes.is_between_sequences() || byte & 0xc0 == 0x80)
        {
            modes.feed(&[byte]);
            rest = after;
        }
        let mut history = Vec::with_capacity(rest.len() + 256);
        modes.restore(&mut history);
        history.extend_from_slice(rest);
        history
    }

    pub(crate) fn set_log_limit(&self, limit: u64) {
        self.store(LOG_LIMIT, limit);
    }

    pub(crate) fn log_limit(&self) -> u64 {
        self.word(LOG_LIMIT)
    }

    /// The output since the last call, as far as the log would keep it.
    pub(crate) fn take_unlogged(&self) -> Vec<u8> {
        let mut unlogged = Vec::new();
        for &channel in self.channels() {
            let (head, logged) = (self.head(channel), LOGGED + channel as usize);
            let from = self.word(logged).max(self.tail(channel)).max(head.saturating_sub(self.log_limit()));
            self.slices(channel, from, head).into_iter().for_each(|slice| unlogged.extend_from_slice(slice));
            self.store(logged, head);
        }
        unlogged
    }

    /// Runs a read or write that advances a word, in such a way that `recover` can finish it.
    fn advance(
        &mut self,
        word: usize,
        most: usize,
        tally: u64,
        transfer: impl FnOnce(&mut Self) -> rustix::io::Result<usize>,
    ) -> rustix::io::Result<usize> {
        let before = self.word(word);
        self.store(INTENT + 1, before);
        self.store(INTENT + 2, most as u64);
        self.store(INTENT + 3, tally);
        self.store(INTENT, word as u64);
        let result = transfer(self);
        self.store(word, before + result.unwrap_or(0) as u64);
        self.store(INTENT, 0);
        result
    }

    /// Reads output from `fd`, not beyond the offset `limit`. Returns how much it got and how much it asked for.
    pub(crate) fn fill(
        &mut self,
        channel: Channel,
        limit: u64,
        fd: impl AsFd,
        tally: &mut Tally,
    ) -> rustix::io::Result<(usize, usize)> {
        let head = self.head(channel);
        let place = self.place(channel, head, limit);
        let asked = place.len();
        let tail = (head + asked as u64).saturating_sub(self.capacity());
        if tail > self.tail(channel) {
            self.forget_before(channel, tail);
        }
        let before = tally.counts().read;
        let read = |ring: &mut Self| tally.read(fd, &mut ring.map.bytes_mut()[place]);
        Ok((self.advance(HEAD + channel as usize, asked, before, read)?, asked))
    }

    /// Writes a viewer's input to `fd`.
    pub(crate) fn give(
        &mut self,
        seat: Seat,
        bytes: &[u8],
        fd: impl AsFd,
        tally: &mut Tally,
    ) -> rustix::io::Result<usize> {
        self.advance(seat.0 + 2, bytes.len(), tally.counts().written, |_| tally.write(fd, bytes))
    }

    /// Finishes the read or write that a mux died in, from its last counts. Without those, output is taken as lost
    /// and input as given, so that nothing is repeated. Returns whether there was one.
    pub(crate) fn recover(&self, last: Option<Counts>) -> bool {
        let word = usize::try_from(self.word(INTENT)).unwrap_or(0);
        if !(HEAD..crate::sys::mapping::WORDS).contains(&word) {
            return false;
        }
        let [before, most, tally] = [1, 2, 3].map(|field| self.word(INTENT + field));
        let is_output = word < FIRST_SEAT;
        let moved = last.map(|last| if is_output { last.read } else { last.written }.wrapping_sub(tally));
        let moved = moved.filter(|&moved| moved <= most).unwrap_or_else(|| {
            self.set(Flag::Doubt, true);
            if is_output { 0 } else { most }
        });
        self.store(word, before.wrapping_add(moved));
        self.store(INTENT, 0);
        true
    }

    fn all_seats() -> impl Iterator<Item = Seat> {
        (0..SEATS).map(|index| Seat(FIRST_SEAT + index * SEAT_WORDS))
    }

    pub(crate) fn taken_seats(&self) -> impl Iterator<Item = Seat> {
        Self::all_seats().filter(|&seat| self.viewer(seat) != 0)
    }

    pub(crate) fn take_seat(&self, viewer: u64, role: Role) -> Option<Seat> {
        let seat = Self::all_seats().find(|&seat| self.viewer(seat) == 0)?;
        for (field, value) in [(4, 0), (3, self.head(Channel::Stdout)), (2, 0), (1, role as u64), (0, viewer)] {
            self.store(seat.0 + field, value);
        }
        Some(seat)
    }

    pub(crate) fn free_seat(&self, seat: Seat) {
        self.store(seat.0, 0);
    }

    pub(crate) fn viewer(&self, seat: Seat) -> u64 {
        self.word(seat.0)
    }

    pub(crate) fn role(&self, seat: Seat) -> Role {
        [Role::Opener, Role::Joiner]
            .into_iter()
            .find(|&role| role as u64 == self.word(seat.0 + 1))
            .unwrap_or(Role::Watcher)
    }

    /// How much of the viewer's input the program has been given.
    pub(crate) fn given(&self, seat: Seat) -> u64 {
        self.word(seat.0 + 2)
    }

    /// Counts input as given that the program can no longer take.
    pub(crate) fn discard(&self, seat: Seat, length: usize) {
        self.store(seat.0 + 2, self.given(seat) + length as u64);
    }

    pub(crate) fn shown(&self, seat: Seat, channel: Channel) -> u64 {
        self.word(seat.0 + 3 + channel as usize)
    }

    pub(crate) fn set_shown(&self, seat: Seat, channel: Channel, offset: u64) {
        self.store(seat.0 + 3 + channel as usize, offset);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring_with(capacity: u64, output: &[u8]) -> Ring {
        let mut ring = Ring::create(capacity, false, 1).unwrap().1;
        let (reader, writer) = rustix::pipe::pipe().unwrap();
        rustix::io::write(writer, output).unwrap();
        while let head = ring.head(Channel::Stdout)
            && head < output.len() as u64
        {
            ring.fill(Channel::Stdout, (head + 7).min(output.len() as u64), &reader, &mut Tally::new()).unwrap();
        }
        ring
    }

    #[test]
    fn history_keeps_modes_from_before_the_start_and_begins_whole() {
        for capacity in 10..24 {
            let history = ring_with(capacity, "\x1b[?2004hsome long text é\x1b[31;1méthe end".as_bytes()).history(99);
            let history = String::from_utf8(history).unwrap();
            assert!(history.contains("\x1b[?2004h") && history.ends_with("the end"), "{history:?}");
            let sequences = ["\x1b[31;1m", "\x1b[1m", "\x1b[31m"];
            assert!(
                !sequences.iter().fold(history.clone(), |rest, whole| rest.replace(whole, "")).contains("1m"),
                "{history:?}"
            );
        }
    }

    #[test]
    fn the_ring_of_an_older_agent_reads_whole() {
        let (memfd, _) = Ring::create(256 << 10, false, 0).unwrap();
        rustix::io::pwrite(&memfd, include_bytes!("../../tests/fixtures/1/ring"), 0).unwrap();
        let ring = Ring::open(memfd).unwrap();
        assert_eq!(ring.history(99), b"\x1b[?2004hshown");
        assert!(ring.has(Flag::Keep) && !ring.is_pipes() && ring.log_limit() == 1 << 20);
        assert_eq!(ring.taken_seats().map(|seat| ring.role(seat)).collect::<Vec<_>>(), [Role::Opener]);
    }

    #[test]
    fn an_interrupted_transfer_is_finished_from_the_kernels_count_or_doubted() {
        let counts = |read, written| Some(Counts { read, written });
        let seat = Seat(FIRST_SEAT);
        for (word, last, head, given, doubt) in [
            (HEAD, counts(104, 0), 4, 0, false),
            (HEAD, counts(100, 0), 0, 0, false),
            (HEAD, counts(999, 0), 0, 0, true),
            (HEAD, None, 0, 0, true),
            (seat.0 + 2, counts(0, 103), 0, 3, false),
            (seat.0 + 2, None, 0, 10, true),
        ] {
            let mut ring = ring_with(64, b"");
            let dies = |_: &mut Ring| std::panic::resume_unwind(Box::new(()));
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| ring.advance(word, 10, 100, dies))).unwrap_err();
            ring.recover(last);
            assert_eq!((ring.head(Channel::Stdout), ring.given(seat), ring.has(Flag::Doubt)), (head, given, doubt));
        }
    }
}
