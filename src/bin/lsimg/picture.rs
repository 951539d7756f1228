//! Draws what each block is used for (`--map`), for a terminal and as SVG.

use std::fmt::Write;

use chalkfs::cli::wrapping::wrapped;
use chalkfs::cli::{byte_size, count};
use chalkfs::inspect::{BlockRun, Cells, Map, Use};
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
/// The characters in a line of the picture, and the lines that list a file's blocks.
const SVG_TEXT: (usize, usize) = (104, 8);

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

struct Row<'a> {
    offset: u64,
    /// The number of its first block, or nothing before the blocks.
    block: String,
    uses: &'a [Use],
}

impl Picture {
    /// The first block starts a row, so that a cell's number can be counted from its row's.
    fn rows<'a>(&self, cells: &'a Cells, columns: usize) -> Vec<Row<'a>> {
        let all = cells.uses();
        let block_of = |cell| self.map.block_at(cells.offset_of(cell));
        let first = (0..all.len()).find(|cell| block_of(*cell).is_some()).unwrap_or(0);
        let rows_of = |part: std::ops::Range<usize>| {
            part.clone().step_by(columns).map(move |cell| Row {
                offset: cells.offset_of(cell),
                block: block_of(cell).map(|number| number.to_string()).unwrap_or_default(),
                uses: &all[cell..part.end.min(cell + columns)],
            })
        };
        rows_of(0..first).chain(rows_of(first..all.len())).collect()
    }

    fn cell_size(&self, cells: &Cells) -> String {
        let blocks = count(cells.bytes_each() / self.map.block_size(), "block");
        format!("{blocks} ({})", count(cells.bytes_each(), "byte"))
    }

    /// The selected path's blocks, in the order of its content.
    fn order(&self, width: usize) -> String {
        let Some(path) = self.map.selection() else { return String::new() };
        let list = |holds_content: bool| {
            let is_wanted = |run: &&BlockRun| run.holds_content() == holds_content;
            let numbers = |run: &BlockRun| match run.numbers() {
                one if one.len() == 1 => one.start.to_string(),
                many => format!("{}-{}", many.start, many.end - 1),
            };
            let runs = self.map.selected_blocks().iter().filter(is_wanted);
            runs.map(numbers).collect::<Vec<_>>().join(", ")
        };
        let lines = [
            (format!("blocks of {path}, in order"), list(true)),
            ("its other blocks, such as those of pointers".into(), list(false)),
        ];
        let line = |(label, blocks): &(String, String)| {
            wrapped(&format!("{label}: {blocks}\n"), Some(width))
        };
        lines.iter().filter(|(_, blocks)| !blocks.is_empty()).map(line).collect()
    }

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
        let size = self.map.image_size();
        let label = format!("{size:#x}").len().max("offset".len());
        let digits = (size / self.map.block_size()).to_string().len().max("block".len());
        let columns = (width.saturating_sub(label + digits + 2) / 8 * 8).max(2);
        let cells = self.map.cells(columns * TEXT_ROWS);
        let mut out = format!("{:label$} {:>digits$}\n", "offset", "block");
        for Row { offset, block, uses } in self.rows(&cells, columns) {
            let painted: String =
                uses.chunk_by(Use::eq).map(|run| paint(style(run[0]), run.len())).collect();
            let _ = writeln!(out, "{offset:#0label$x} {block:>digits$} {painted}");
        }
        let keys = self
            .legend()
            .map(|(style, name)| (format!("{} {name}", paint(style, 1)), name.chars().count() + 2));
        let scale = format!("cell: {}", self.cell_size(&cells));
        let mut used = width;
        for (key, len) in keys.chain([(scale.clone(), scale.len())]) {
            let fits = used + 2 + len <= width;
            used = if fits { used + 2 + len } else { len };
            let _ = write!(out, "{}{key}", if fits { "  " } else { "\n" });
        }
        out + "\n" + &self.order(width)
    }

    pub fn svg(&self) -> String {
        let cells = self.map.cells(SVG_COLUMNS * SVG_ROWS);
        let (left, top) = (152, 56);
        let rows = self.rows(&cells, SVG_COLUMNS);
        let order = self.order(SVG_TEXT.0);
        let mut order: Vec<&str> = order.lines().collect();
        if order.len() > SVG_TEXT.1 {
            order.splice(SVG_TEXT.1 - 1.., ["and more, which the map without --svg lists"]);
        }
        let width = left + SVG_COLUMNS * CELL + 16;
        let legend_top = top + rows.len() * CELL + 14;
        let order_top = legend_top + if self.map.selection().is_some() { 48 } else { 28 };
        let height = order_top + order.len() * 18;
        let mut out = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" font-family=\"monospace\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
             <text x=\"{left}\" y=\"26\" font-size=\"14\">{}, {}, {} a cell</text>\n",
            xml(&self.title),
            byte_size(self.map.image_size()),
            self.cell_size(&cells),
        );
        let labels = |out: &mut String, y: usize, offset: &str, block: &str| {
            for (x, text) in [(left - 64, offset), (left - 8, block)] {
                let _ = writeln!(
                    out,
                    "<text x=\"{x}\" y=\"{y}\" font-size=\"10\" text-anchor=\"end\" fill=\"#555\">{text}</text>"
                );
            }
        };
        labels(&mut out, top - 5, "offset", "block");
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
        for (index, Row { offset, block, uses }) in rows.iter().enumerate() {
            let y = top + index * CELL;
            labels(&mut out, y + 9, &format!("{offset:#x}"), block);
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
        for (index, line) in order.iter().enumerate() {
            let y = order_top + index * 18 + 8;
            let _ = writeln!(out, "<text x=\"{left}\" y=\"{y}\">{}</text>", xml(line));
        }
        out + "</svg>\n"
    }

    pub fn json(&self) -> Value {
        let runs = self.map.runs().into_iter();
        runs.map(|(bytes, used)| json!({ "offset": bytes.start, "length": bytes.end - bytes.start, "use": style(used).name, "block": self.map.block_at(bytes.start) })).collect()
    }
}
