//! Reads a second at some even steps, as SVG. The scale is logarithmic, since the systems lie far apart.

use std::fmt;

use crate::report::figure;

const COLOURS: [&str; 5] = ["#0b6bcb", "#c2571a", "#2e7d4f", "#8a4fb5", "#666666"];
const LEFT: f64 = 70.0;
const WIDTH: f64 = 400.0;
const TOP: f64 = 34.0;
const HEIGHT: f64 = 220.0;

pub struct Plot<'a> {
    pub title: &'a str,
    pub steps: &'a [u32],
    /// Each has a name, and for each step a rate and whether the system kept up with the writes.
    pub lines: Vec<(String, Vec<(f64, bool)>)>,
}

impl fmt::Display for Plot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let powers =
            || self.lines.iter().flat_map(|line| &line.1).map(|point| point.0.max(1.0).log10());
        let low = powers().fold(f64::MAX, f64::min).floor();
        let high = powers().fold(low + 1.0, f64::max).ceil();
        let x = |step: usize| LEFT + WIDTH * step as f64 / (self.steps.len() - 1) as f64;
        let y = |rate: f64| TOP + HEIGHT * (high - rate.max(1.0).log10()) / (high - low);
        let text = |x: f64, y: f64, anchor: &str, colour: &str, text: &str| {
            format!(
                r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#
            )
        };
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="720" height="305" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(f, r#"<rect width="720" height="305" fill="white"/>"#)?;
        writeln!(f, "{}", text(10.0, 18.0, "start", "#222", "Reads a second"))?;
        writeln!(
            f,
            "{}",
            text(LEFT + WIDTH / 2.0, TOP + HEIGHT + 42.0, "middle", "#222", self.title)
        )?;
        for rate in (low as i32..=high as i32).map(|power| 10f64.powi(power)) {
            writeln!(f, r##"<path d="M{LEFT} {:.0}h{WIDTH}" stroke="#ddd"/>"##, y(rate))?;
            writeln!(
                f,
                "{}",
                text(
                    LEFT - 10.0,
                    y(rate) + 4.0,
                    "end",
                    "#555",
                    figure(rate).split('.').next().unwrap_or("")
                )
            )?;
        }
        for (step, value) in self.steps.iter().enumerate() {
            writeln!(
                f,
                "{}",
                text(x(step), TOP + HEIGHT + 20.0, "middle", "#555", &value.to_string())
            )?;
        }
        let legend = |place: usize, colour, name| {
            text(LEFT + WIDTH + 20.0, TOP + 10.0 + 20.0 * place as f64, "start", colour, name)
        };
        for (place, ((name, points), colour)) in self.lines.iter().zip(COLOURS).enumerate() {
            let path = String::from_iter(
                points
                    .iter()
                    .enumerate()
                    .map(|(step, it)| format!("{:.0},{:.0} ", x(step), y(it.0))),
            );
            writeln!(
                f,
                r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>"#
            )?;
            for (step, &(rate, kept_up)) in points.iter().enumerate() {
                let fill = if kept_up { colour } else { "white" };
                writeln!(
                    f,
                    r#"<circle cx="{:.0}" cy="{:.0}" r="4" fill="{fill}" stroke="{colour}"/>"#,
                    x(step),
                    y(rate)
                )?;
            }
            writeln!(f, "{}", legend(place, colour, name))?;
        }
        if self.lines.iter().flat_map(|line| &line.1).any(|point| !point.1) {
            writeln!(f, "{}", legend(self.lines.len() + 1, "#555", "○ fell behind on the writes"))?;
        }
        writeln!(f, "</svg>")
    }
}
