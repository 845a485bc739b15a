//! Parses any bytes as a packed store's record and control file, and damages a sound record.

#![no_main]

// The format is private to its crate, so its source is compiled here.
#[path = "../../crates/eldest-disk/src/tiered/store/packed/format.rs"]
#[allow(dead_code)]
mod format;

use format::{Control, Record, Salt, Slot, State};

const SEED: u64 = 1;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let salt = Salt::new(SEED, 0);
    if let Ok(control) = Control::parse(input) {
        assert!(input.starts_with(&control.encode()));
    }
    if let Some((slot, _)) = Slot::parse(salt, 0, input) {
        Record::parse(SEED, salt, slot, input);
    }

    let [key_len, meta_len, offset, at, flip, rest @ ..] = input else {
        return;
    };
    let (key, rest) = rest.split_at(rest.len().min(usize::from(*key_len)));
    let (meta, value) = rest.split_at(rest.len().min(usize::from(*meta_len)));
    let (offset, deadline) = (u64::from(*offset), u64::from(*at));
    let record = Record {
        deadline,
        key,
        meta,
        value,
    };
    let mut bytes = Vec::new();
    record.encode_head(SEED, format::hash_key(SEED, key), &mut bytes);
    bytes.extend(value);
    let slot = format::place(salt, offset, &mut bytes);
    assert_eq!(Slot::parse(salt, offset, &bytes), Some((slot, State::Live)));
    assert_eq!(Record::parse(SEED, salt, slot, &bytes), Some(record));

    // It is a record nowhere else, and with no byte changed but those of its mark.
    let elsewhere = Slot {
        offset: offset + 1,
        ..slot
    };
    assert_eq!(Record::parse(SEED, salt, elsewhere, &bytes), None);
    assert_eq!(Record::parse(SEED, Salt::new(SEED, 1), slot, &bytes), None);
    let at = usize::from(*at) % bytes.len();
    bytes[at] ^= flip;
    assert_eq!(
        Record::parse(SEED, salt, slot, &bytes).is_some(),
        at < 4 || *flip == 0
    );
});
