//! Marks figures as met or missed, and keeps count.

/// Figures are rounded away from their target's side, so that a narrow miss never reads as the
/// target itself.
#[derive(Default)]
pub struct Score {
    pub met: usize,
    pub judged: usize,
}

impl Score {
    pub fn judge(&mut self, met: bool, measured: &str, target: &str) -> String {
        self.judged += 1;
        self.met += usize::from(met);
        let verdict = if met { "met" } else { "**missed**" };
        format!("{measured} {verdict} {target}")
    }

    pub fn at_least(&mut self, ratio: Option<f64>, least: f64) -> String {
        let Some(ratio) = ratio else {
            return self.judge(false, "not run:", &format!("{least}×"));
        };
        let measured = format!("{:.2}×", (ratio * 100.0).floor() / 100.0);
        self.judge(ratio >= least, &measured, &format!("{least}×"))
    }

    pub fn at_most(&mut self, value: f64, most: f64, unit: &str) -> String {
        let measured = format!("{:.1}{unit}", (value * 10.0).ceil() / 10.0);
        self.judge(value <= most, &measured, &format!("{most}{unit}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrow_miss_reads_as_a_miss() {
        let mut score = Score::default();
        assert_eq!(score.at_least(Some(1.499), 1.5), "1.49× **missed** 1.5×");
        assert_eq!(score.at_least(Some(1.5), 1.5), "1.50× met 1.5×");
        assert_eq!(score.at_most(56.01, 56.0, ""), "56.1 **missed** 56");
        assert_eq!(score.at_least(None, 1.0), "not run: **missed** 1×");
        assert_eq!((score.met, score.judged), (1, 4));
    }
}
