//! A table as bars in SVG: a panel for each row, and a bar for each number in it.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::report::Table;

const PANELS_ACROSS: usize = 2;
const PANEL_WIDTH: usize = 400;
const LABEL_WIDTH: usize = 90;
const LONGEST_BAR: f64 = 220.0;
const LINE: usize = 18;

#[derive(clap::Args)]
pub struct Chart {
    /// Also draws the figures in this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

impl Chart {
    /// Only the columns whose headings are among `series` are drawn.
    pub fn draw(&self, title: &str, table: &Table, series: &[impl ToString]) -> Result<()> {
        let Some(path) = &self.chart else { return Ok(()) };
        let series: Vec<_> = series.iter().map(ToString::to_string).collect();
        std::fs::write(path, svg(title, table, &series))
            .with_context(|| format!("cannot write {path:?}"))
    }
}

fn svg(title: &str, table: &Table, series: &[String]) -> String {
    let panel_height = (series.len() + 2) * LINE;
    let (mut body, mut count) = (text(16, 26, "font-size='15' font-weight='bold'", title), 0);
    for row in table.body() {
        let cells = table.headings().iter().zip(row).filter(|(name, _)| series.contains(name));
        let bars: Vec<_> =
            cells.filter_map(|(name, cell)| Some((&**name, &**cell, cell.parse().ok()?))).collect();
        if !bars.is_empty() {
            let x = 16 + count % PANELS_ACROSS * PANEL_WIDTH;
            body += &panel(x, 56 + count / PANELS_ACROSS * panel_height, &row[0], &bars);
            count += 1;
        }
    }
    let (width, height) =
        (PANELS_ACROSS * PANEL_WIDTH, 40 + count.div_ceil(PANELS_ACROSS) * panel_height);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n"
    )
}

/// Each panel has a scale of its own, from zero.
fn panel(x: usize, y: usize, title: &str, bars: &[(&str, &str, f64)]) -> String {
    let most = bars.iter().map(|bar| bar.2).fold(f64::MIN_POSITIVE, f64::max);
    let mut panel = text(x, y, "font-weight='bold'", title);
    for (line, &(name, figure, value)) in (1..).zip(bars) {
        let (start, y) = (x + LABEL_WIDTH, y + line * LINE);
        let width = (value / most * LONGEST_BAR).ceil() as usize;
        let colour = if name == "larder" { "#c2571a" } else { "#9aa5b1" };
        panel += &text(x, y, "", name);
        panel += &format!(
            "<rect x='{start}' y='{}' width='{width}' height='13' fill='{colour}'/>\n",
            y - 11
        );
        panel += &text(start + width + 5, y, "", figure);
    }
    panel
}

fn text(x: usize, y: usize, style: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<text x='{x}' y='{y}' {style}>{words}</text>\n")
}

#[cfg(test)]
mod tests {
    use crate::report::Table;

    #[test]
    fn bars_are_in_proportion_and_a_name_stays_text() {
        let mut table = Table::new(["", "larder", "other", "ratio"]);
        table.row(["<a&b>", "4.0", "1.0", "9"]);
        let svg = super::svg("title", &table, &["larder".into(), "other".into()]);
        assert!(svg.contains("width='220'") && svg.contains("width='55'"), "{svg}");
        assert!(svg.contains(">&lt;a&amp;b&gt;<") && !svg.contains("ratio"), "{svg}");
    }
}
