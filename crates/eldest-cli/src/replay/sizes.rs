//! Chooses the cache sizes to try when the user names none.

/// Round sizes, from about 1% of `footprint` to the first that holds all of it.
pub fn around(footprint: u64) -> Vec<u64> {
    let mut sizes = Vec::new();
    for size in round_numbers().filter(|&size| size >= footprint / 100) {
        sizes.push(size);
        if size >= footprint {
            return sizes;
        }
    }
    sizes.push(u64::MAX);
    sizes
}

/// 1, 2, 5, 10, 20, 50 and so on: nearly even steps on a logarithmic axis.
fn round_numbers() -> impl Iterator<Item = u64> {
    (0..=u64::MAX.ilog10())
        .flat_map(|power| [1, 2, 5].map(|digit| 10u64.pow(power).checked_mul(digit)))
        .flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_span_the_footprint() {
        assert_eq!(
            around(20_484),
            [500, 1000, 2000, 5000, 10_000, 20_000, 50_000]
        );
        assert_eq!(around(1000), [10, 20, 50, 100, 200, 500, 1000]);
    }

    #[test]
    fn extreme_footprints_still_give_valid_sizes() {
        assert_eq!(around(0), [1]);
        assert_eq!(around(3), [1, 2, 5]);
        assert_eq!(around(u64::MAX).last(), Some(&u64::MAX));
    }
}
