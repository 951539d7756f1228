//! Draws what each block is used for (`--map`), for a terminal and as SVG.

use std::fmt::Write;

use chalkfs::cli::{byte_size, count};
use chalkfs::inspect::{Map, Use};
use serde_json::{Value, json};

struct Style {
    used: Use,
    name: &'static str,
    glyph: char,
    ansi: &'static str,
    /// From the Okabe-Ito palette, which colour-blind readers can tell apart.
    fill: &'static str,
}

const STYLES: [Style; 7] = [
    Style { used: Use::Metadata, name: "metadata", glyph: 'M', ansi: "37", fill: "#999999" },
    Style { used: Use::Directory, name: "directories", glyph: 'D', ansi: "1;34", fill: "#0072b2" },
    Style { used: Use::File, name: "files", glyph: '#', ansi: "32", fill: "#009e73" },
    Style { used: Use::Free, name: "free", glyph: '.', ansi: "2", fill: "#e8e8e8" },
    Style { used: Use::Leaked, name: "leaked", glyph: '?', ansi: "1;33", fill: "#f0e442" },
    Style {
        used: Use::CrossLinked,
        name: "cross-linked",
        glyph: 'X',
        ansi: "1;31",
        fill: "#d55e00",
    },
    Style { used: Use::Selected, name: "selected", glyph: '@', ansi: "1;7;35", fill: "#cc79a7" },
];

const TEXT_ROWS: usize = 20;
const SVG_COLUMNS: usize = 64;
const SVG_ROWS: usize = 32;
const CELL: usize = 12;

fn style(used: Use) -> &'static Style {
    STYLES.iter().find(|style| style.used == used).unwrap_or(&STYLES[0])
}

fn xml(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

pub struct Picture {
    pub title: String,
    pub map: Map,
}

impl Picture {
    fn legend(&self) -> impl Iterator<Item = (&'static Style, &str)> {
        STYLES.iter().filter_map(|style| {
            Some((
                style,
                if style.used == Use::Selected { self.map.selection()? } else { style.name },
            ))
        })
    }

    pub fn text(&self, width: usize, colour: bool) -> String {
        let paint = |style: &Style, times: usize| {
            let glyphs = style.glyph.to_string().repeat(times);
            if colour { format!("\x1b[{}m{glyphs}\x1b[0m", style.ansi) } else { glyphs }
        };
        let label = format!("{:#x}", self.map.image_size()).len();
        let columns = (width.saturating_sub(label + 1) / 8 * 8).max(4);
        let cells = self.map.cells(columns * TEXT_ROWS);
        let mut out = String::new();
        for (row, uses) in cells.uses().chunks(columns).enumerate() {
            let painted: String =
                uses.chunk_by(Use::eq).map(|run| paint(style(run[0]), run.len())).collect();
            let _ = writeln!(out, "{:#0label$x} {painted}", cells.offset_of(row * columns));
        }
        let keys = self
            .legend()
            .map(|(style, name)| (format!("{} {name}", paint(style, 1)), name.chars().count() + 2));
        let scale = format!("cell: {}", count(cells.bytes_each(), "byte"));
        let mut used = width;
        for (key, len) in keys.chain([(scale.clone(), scale.len())]) {
            let fits = used + 2 + len <= width;
            used = if fits { used + 2 + len } else { len };
            let _ = write!(out, "{}{key}", if fits { "  " } else { "\n" });
        }
        out + "\n"
    }

    pub fn svg(&self) -> String {
        let cells = self.map.cells(SVG_COLUMNS * SVG_ROWS);
        let left = 104;
        let top = 40;
        let rows = cells.uses().len().div_ceil(SVG_COLUMNS);
        let width = left + SVG_COLUMNS * CELL + 16;
        let legend_top = top + rows * CELL + 14;
        let height = legend_top + if self.map.selection().is_some() { 48 } else { 28 };
        let mut out = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" font-family=\"monospace\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
             <text x=\"{left}\" y=\"26\" font-size=\"14\">{}, {}, {} a cell</text>\n",
            xml(&self.title),
            byte_size(self.map.image_size()),
            count(cells.bytes_each(), "byte"),
        );
        let square = |out: &mut String, (x, y): (usize, usize), style: &Style| {
            let _ = writeln!(
                out,
                "<rect x=\"{x}\" y=\"{y}\" width=\"11\" height=\"11\" fill=\"{}\"/>",
                style.fill
            );
            // What needs attention has its glyph too, so the picture works in grey.
            if matches!(style.used, Use::Leaked | Use::Selected | Use::CrossLinked) {
                let _ = writeln!(
                    out,
                    "<text x=\"{}.5\" y=\"{}\" font-size=\"10\" text-anchor=\"middle\">{}</text>",
                    x + 5,
                    y + 9,
                    style.glyph
                );
            }
        };
        for (row, uses) in cells.uses().chunks(SVG_COLUMNS).enumerate() {
            let y = top + row * CELL;
            let offset = cells.offset_of(row * SVG_COLUMNS);
            let _ = writeln!(
                out,
                "<text x=\"{}\" y=\"{}\" font-size=\"10\" text-anchor=\"end\" fill=\"#555\">{offset:#x}</text>",
                left - 8,
                y + 9
            );
            uses.iter().enumerate().for_each(|(column, used)| {
                square(&mut out, (left + column * CELL, y), style(*used))
            });
        }
        for (index, (style, name)) in self.legend().enumerate() {
            let x = left + index % 6 * 128;
            let y = legend_top + index / 6 * 20;
            square(&mut out, (x, y), style);
            let _ = writeln!(out, "<text x=\"{}\" y=\"{}\">{}</text>", x + 16, y + 10, xml(name));
        }
        out + "</svg>\n"
    }

    pub fn json(&self) -> Value {
        let runs = self.map.runs().into_iter();
        runs.map(|(bytes, used)| json!({ "offset": bytes.start, "length": bytes.end - bytes.start, "use": style(used).name })).collect()
    }
}
