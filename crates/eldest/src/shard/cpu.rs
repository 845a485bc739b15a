//! Two operations that x86-64 has an instruction for, and their portable forms.

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
pub(crate) use portable::{equal_bytes, prefetch};
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
pub(crate) use sse2::{equal_bytes, prefetch};

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2 {
    use safe_arch::{
        cmp_eq_mask_i8_m128i, load_unaligned_m128i, move_mask_i8_m128i, prefetch_t0,
        set_splat_i8_m128i,
    };

    /// Starts loading `item` into the processor's cache. Unlike an ordinary load, this does not
    /// hold up the unlock that follows.
    #[inline]
    pub(crate) fn prefetch<T>(item: Option<&T>) {
        if let Some(item) = item {
            prefetch_t0(item);
        }
    }

    /// Bit `n` is set if byte `n` is `wanted`.
    #[inline]
    pub(crate) fn equal_bytes(bytes: [u8; 16], wanted: u8) -> u32 {
        let wanted = set_splat_i8_m128i(wanted as i8);
        move_mask_i8_m128i(cmp_eq_mask_i8_m128i(load_unaligned_m128i(&bytes), wanted)) as u32
    }
}

#[cfg_attr(
    all(target_arch = "x86_64", target_feature = "sse2"),
    allow(dead_code, reason = "compiled and tested on every target")
)]
mod portable {
    #[inline]
    pub(crate) fn prefetch<T>(_item: Option<&T>) {}

    /// Compares eight bytes at a time in ordinary integers.
    #[inline]
    pub(crate) fn equal_bytes(bytes: [u8; 16], wanted: u8) -> u32 {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        /// Multiplying by this moves the low bit of byte `n` to bit `56 + n`.
        const GATHER: u64 = 0x0102_0408_1020_4080;
        let in_word = |word: u64| {
            let difference = word ^ u64::from_ne_bytes([wanted; 8]);
            let high_bits = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
            ((high_bits >> 7).wrapping_mul(GATHER) >> 56) as u32
        };
        let bytes = u128::from_le_bytes(bytes);
        in_word(bytes as u64) | in_word((bytes >> 64) as u64) << 8
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn both_forms_find_exactly_the_equal_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for wanted in (0..=u8::MAX).cycle().take(20_000) {
            // Near misses are what a borrow or a carry between bytes would confuse.
            let flips = [0, 0, 0x01, 0x80, 0xff, random.u8(..)];
            let bytes = [(); 16].map(|()| wanted ^ random.choice(flips).unwrap());
            let expected = (0..16).fold(0, |bits, n| bits | u32::from(bytes[n] == wanted) << n);
            assert_eq!(super::equal_bytes(bytes, wanted), expected);
            assert_eq!(super::portable::equal_bytes(bytes, wanted), expected);
        }
    }
}
