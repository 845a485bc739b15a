//! The bytes of the control file, of a segment's header, of a record and of a summary.
//! docs/packed.md has the tables. Numbers are little-endian.

use twox_hash::XxHash3_64;

pub(super) const MAGIC: &[u8; 16] = b"eldest packed 1\n";
/// Where the magic has the format's version.
const VERSION_AT: usize = 14;
pub(super) const CONTROL_LEN: usize = 44;
pub(super) const HEADER_LEN: u64 = 43;
pub(super) const SLOT_LEN: u64 = 18;
/// A record's slot, checksum, deadline and two lengths.
pub(super) const RECORD_FIXED_LEN: u64 = 40;
/// What a summary has before its slots.
pub(super) const SUMMARY_FIXED_LEN: u64 = 18;
const CHECKED_FROM: usize = SLOT_LEN as usize + 8;

/// Bounds the records that opening reads after a kill, and that a writer remembers.
pub(super) const MAX_RUN_RECORDS: usize = 4096;
/// Every record starts below this offset. With a length, it makes up 64 bits of the index.
pub(super) const OFFSET_BITS: u32 = 25;
pub(super) const MAX_RECORD_LEN: u64 = u64::MAX >> OFFSET_BITS;
/// Far beyond any count of segments, and far from overflow.
pub(super) const MAX_NUMBER: u64 = 1 << 62;

fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// Takes a number of `N` bytes off the front.
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<u64> {
    let (first, rest) = bytes.split_first_chunk::<N>()?;
    let mut number = [0; 8];
    number[..N].copy_from_slice(first);
    *bytes = rest;
    Some(u64::from_le_bytes(number))
}

fn put<const N: usize>(bytes: &mut Vec<u8>, number: u64) {
    bytes.extend_from_slice(&number.to_le_bytes()[..N]);
}

fn with_checksum(seed: u64, mut bytes: Vec<u8>) -> Vec<u8> {
    let sum = checksum(seed, &bytes);
    put::<8>(&mut bytes, sum);
    bytes
}

/// The fields among the first `len` bytes, if they end in their checksum.
fn checked(seed: u64, bytes: &[u8], len: usize) -> Option<&[u8]> {
    let (fields, sum) = bytes.get(..len)?.split_last_chunk()?;
    (u64::from_le_bytes(*sum) == checksum(seed, fields)).then_some(fields)
}

pub(super) fn hash_key(seed: u64, key: &[u8]) -> u64 {
    checksum(seed, key)
}

pub(super) fn segment_name(number: u64) -> String {
    format!("{number:016x}.seg")
}

pub(super) fn segment_number(name: &str) -> Option<u64> {
    let number = u64::from_str_radix(name.strip_suffix(".seg")?, 16).ok()?;
    (number < MAX_NUMBER && segment_name(number) == name).then_some(number)
}

/// The control file, which says which segments count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Control {
    pub(super) app_version: i32,
    /// Random. It seeds the hashes of keys and all checksums in segments.
    pub(super) seed: u64,
    /// Segments with lower numbers have been cleared.
    pub(super) floor: u64,
}

#[derive(Debug, PartialEq)]
pub(super) enum ControlError {
    Damaged,
    OtherVersion,
}

impl Control {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.app_version.to_le_bytes());
        put::<8>(&mut bytes, self.seed);
        put::<8>(&mut bytes, self.floor);
        with_checksum(0, bytes)
    }

    /// Whether a file starts like a control file of any version.
    pub(super) fn has_magic(bytes: &[u8]) -> bool {
        bytes.starts_with(&MAGIC[..VERSION_AT])
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self, ControlError> {
        let fields = checked(0, bytes, CONTROL_LEN).filter(|it| Self::has_magic(it));
        let fields = fields.ok_or(ControlError::Damaged)?.strip_prefix(MAGIC);
        let mut fields = fields.ok_or(ControlError::OtherVersion)?;
        let mut parse = || {
            Some(Self {
                app_version: take::<4>(&mut fields)? as i32,
                seed: take::<8>(&mut fields)?,
                floor: take::<8>(&mut fields).filter(|&floor| floor < MAX_NUMBER)?,
            })
        };
        parse().ok_or(ControlError::Damaged)
    }
}

/// Ties bytes to one segment of one store, so that they mean nothing anywhere else.
#[derive(Clone, Copy)]
pub(super) struct Salt(u64);

impl Salt {
    pub(super) fn new(seed: u64, number: u64) -> Self {
        Self(checksum(seed, &number.to_le_bytes()))
    }

    fn at(self, offset: u64) -> u64 {
        checksum(self.0, &offset.to_le_bytes())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Queue {
    Probation,
    Protected,
}

/// Where a summary is. It describes the run of records since the summary before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Summary {
    pub(super) offset: u64,
    pub(super) count: u16,
}

impl Summary {
    pub(super) fn len_of(count: usize) -> u64 {
        SUMMARY_FIXED_LEN + count as u64 * SLOT_LEN
    }

    pub(super) fn slot_offset(self, number: usize) -> u64 {
        self.offset + Self::len_of(number)
    }

    /// Where the run after `summary` starts.
    pub(super) fn end_of(summary: Option<Self>) -> u64 {
        summary.map_or(HEADER_LEN, |it| it.slot_offset(it.count.into()))
    }

    fn put(bytes: &mut Vec<u8>, summary: Option<Self>) {
        put::<8>(bytes, summary.map_or(0, |it| it.offset));
        put::<2>(bytes, summary.map_or(0, |it| it.count.into()));
    }

    fn take(bytes: &mut &[u8]) -> Option<Option<Self>> {
        let (offset, count) = (take::<8>(bytes)?, take::<2>(bytes)? as u16);
        let is_sound = (HEADER_LEN..MAX_NUMBER).contains(&offset)
            && (1..=MAX_RUN_RECORDS).contains(&count.into());
        match offset {
            0 => Some(None),
            _ => is_sound.then_some(Some(Self { offset, count })),
        }
    }

    /// The start of a summary at `offset`, which its slots are to follow.
    pub(super) fn encode_start(salt: Salt, offset: u64, previous: Option<Self>) -> Vec<u8> {
        let mut bytes = Vec::new();
        Self::put(&mut bytes, previous);
        with_checksum(salt.at(offset), bytes)
    }

    /// The summary before the one at `offset`, if the bytes are a summary's.
    pub(super) fn parse_start(salt: Salt, offset: u64, bytes: &[u8]) -> Option<Option<Self>> {
        let mut fields = checked(salt.at(offset), bytes, SUMMARY_FIXED_LEN as usize)?;
        Self::take(&mut fields).filter(|&previous| Self::end_of(previous) < offset)
    }
}

/// The start of a segment. It is rewritten in place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Header {
    pub(super) queue: Queue,
    /// The segment's place in its queue: the lowest is evicted first.
    pub(super) turn: u64,
    /// The latest deadline among the records.
    pub(super) deadline: u64,
    /// Where the records ended when this was written. If they end sooner, some are lost.
    pub(super) len: u64,
    pub(super) last_summary: Option<Summary>,
}

impl Header {
    pub(super) fn encode(&self, salt: Salt) -> Vec<u8> {
        let mut bytes = vec![self.queue as u8];
        put::<8>(&mut bytes, self.turn);
        put::<8>(&mut bytes, self.deadline);
        put::<8>(&mut bytes, self.len);
        Summary::put(&mut bytes, self.last_summary);
        with_checksum(salt.at(0), bytes)
    }

    pub(super) fn parse(salt: Salt, bytes: &[u8]) -> Option<Self> {
        let mut fields = checked(salt.at(0), bytes, HEADER_LEN as usize)?;
        Some(Self {
            queue: match take::<1>(&mut fields)? {
                0 => Queue::Probation,
                1 => Queue::Protected,
                _ => return None,
            },
            turn: take::<8>(&mut fields).filter(|&turn| turn < MAX_NUMBER)?,
            deadline: take::<8>(&mut fields)?,
            len: take::<8>(&mut fields)?,
            last_summary: Summary::take(&mut fields)?,
        })
    }
}

/// What a slot's mark says of its record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Live,
    Dead,
    Damaged,
}

/// All that the index needs of a record. A record starts with it, and its summary repeats it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Slot {
    pub(super) hash: u64,
    /// Of the record. It is not stored: the records of a run follow one another.
    pub(super) offset: u64,
    /// Of the whole record.
    pub(super) len: u64,
}

impl Slot {
    /// The four bytes that start a slot. They are also its checksum, so damage cannot make it live.
    pub(super) fn mark(self, salt: Salt, is_live: bool) -> [u8; 4] {
        self.marks(salt)[usize::from(is_live)]
    }

    /// Dead, then live. They differ in at least two bits of every byte.
    fn marks(self, salt: Salt) -> [[u8; 4]; 2] {
        let mut fields = [0; 24];
        fields[..8].copy_from_slice(&self.hash.to_le_bytes());
        fields[8..16].copy_from_slice(&self.offset.to_le_bytes());
        fields[16..].copy_from_slice(&self.len.to_le_bytes());
        let sum = checksum(salt.0, &fields);
        let (live, difference) = (sum as u32, (sum >> 32) as u32 | 0x1111_1111);
        [live ^ difference, live].map(u32::to_le_bytes)
    }

    pub(super) fn encode(self, salt: Salt, is_live: bool, bytes: &mut Vec<u8>) {
        bytes.extend(self.mark(salt, is_live));
        put::<6>(bytes, self.len);
        put::<8>(bytes, self.hash);
    }

    /// The slot at the start of `bytes`, whatever its mark, for a record at `offset`.
    pub(super) fn fields(offset: u64, bytes: &[u8]) -> Option<Self> {
        let mut fields = bytes.get(4..)?;
        let (len, hash) = (take::<6>(&mut fields)?, take::<8>(&mut fields)?);
        Some(Self { hash, offset, len })
    }

    pub(super) fn parse(salt: Salt, offset: u64, bytes: &[u8]) -> Option<(Self, State)> {
        let slot = Self::fields(offset, bytes)?;
        let (mark, [dead, live]) = (bytes.first_chunk::<4>()?, slot.marks(salt));
        let is_in_range =
            offset >> OFFSET_BITS == 0 && (RECORD_FIXED_LEN..=MAX_RECORD_LEN).contains(&slot.len);
        let state = if *mark == live && is_in_range {
            State::Live
        // A mark can lie across two sectors, and a crash can leave one of them as it was.
        } else if *mark != live && (0..4).all(|at| mark[at] == live[at] || mark[at] == dead[at]) {
            State::Dead
        } else {
            State::Damaged
        };
        Some((slot, state))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Record<'a> {
    pub(super) deadline: u64,
    pub(super) key: &'a [u8],
    pub(super) meta: &'a [u8],
    pub(super) value: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn len(&self) -> u64 {
        RECORD_FIXED_LEN + self.key.len() as u64 + self.meta.len() as u64 + self.value.len() as u64
    }

    /// Appends all but the value. The record is not valid anywhere until it is [`place`]d.
    pub(super) fn encode_head(&self, seed: u64, hash: u64, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        put::<4>(bytes, 0);
        put::<6>(bytes, self.len());
        put::<8>(bytes, hash);
        put::<8>(bytes, 0);
        put::<8>(bytes, self.deadline);
        put::<4>(bytes, self.key.len() as u64);
        put::<2>(bytes, self.meta.len() as u64);
        bytes.extend_from_slice(self.key);
        bytes.extend_from_slice(self.meta);
        let head = &mut bytes[start..];
        let sum = checksum(checksum(seed, &head[CHECKED_FROM..]), self.value);
        xor_checksum(head, sum);
    }

    /// The deadline and the lengths of the key and `meta`, unchecked.
    pub(super) fn fixed_fields(bytes: &[u8]) -> Option<(u64, usize, usize)> {
        let fields = &mut bytes.get(CHECKED_FROM..)?;
        let deadline = take::<8>(fields)?;
        Some((deadline, take::<4>(fields)? as _, take::<2>(fields)? as _))
    }

    /// Checks the whole record that `slot` describes. Its mark is ignored: it may be changing.
    pub(super) fn parse(seed: u64, salt: Salt, slot: Slot, bytes: &'a [u8]) -> Option<Self> {
        let (deadline, key_len, meta_len) = Self::fixed_fields(bytes)?;
        let (key, rest) = bytes[RECORD_FIXED_LEN as usize..].split_at_checked(key_len)?;
        let (meta, value) = rest.split_at_checked(meta_len)?;
        let head = &bytes[CHECKED_FROM..bytes.len() - value.len()];
        let sum = checksum(checksum(seed, head), value) ^ salt.at(slot.offset);
        let is_sound = take::<8>(&mut &bytes[SLOT_LEN as usize..]) == Some(sum)
            && Slot::fields(slot.offset, bytes) == Some(slot);
        is_sound.then_some(Self {
            deadline,
            key,
            meta,
            value,
        })
    }
}

/// Makes the encoded record at the start of `bytes` live at `offset`, and nowhere else.
pub(super) fn place(salt: Salt, offset: u64, bytes: &mut [u8]) -> Slot {
    // An XOR is its own inverse.
    let slot = unplace(salt, offset, bytes);
    bytes[..4].copy_from_slice(&slot.mark(salt, true));
    slot
}

/// Undoes [`place`], so that the record can be placed elsewhere.
pub(super) fn unplace(salt: Salt, offset: u64, bytes: &mut [u8]) -> Slot {
    xor_checksum(bytes, salt.at(offset));
    Slot::fields(offset, bytes).expect("a record starts with a slot")
}

fn xor_checksum(record: &mut [u8], with: u64) {
    let sum = record[SLOT_LEN as usize..CHECKED_FROM].iter_mut();
    sum.zip(with.to_le_bytes()).for_each(|(a, b)| *a ^= b);
}
