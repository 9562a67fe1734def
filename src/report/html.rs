//! A document as one printable HTML file that needs nothing else.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::document::{Block, Document, Text, Tone};
use super::escape::visible;

/// A cell up to this long is a time or a figure, and stays on one line.
const LONGEST_UNBROKEN: usize = 26;

pub fn render(document: &Document) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (shown(&document.title)) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { (shown(&document.title)) }
                @for own in &document.blocks { (block(own)) }
            }
        }
    };
    page.into_string()
}

fn shown(text: &str) -> String {
    visible(text, |_| true)
}

fn class(tone: Tone) -> &'static str {
    match tone {
        Tone::Plain => "",
        Tone::Soft => "note",
        Tone::Strong => "strong",
        Tone::Bad => "fail",
        Tone::Doubt => "incomplete",
        Tone::Hash => "hash",
    }
}

fn cell(Text { text, tone }: &Text) -> Markup {
    html! { td.(class(*tone)).wraps[text.chars().count() > LONGEST_UNBROKEN] { (shown(text)) } }
}

fn block(block: &Block) -> Markup {
    html! {
        @match block {
            Block::Heading(text) => h2 { (shown(text)) },
            Block::Subheading(text) => h3 { (shown(text)) },
            Block::Verdict(line, reasons) => p.verdict.(class(line.tone)) {
                (shown(&line.text)) @for reason in reasons { small { (shown(reason)) } }
            },
            Block::Paragraph(Text { text, tone }) => p.(class(*tone)) { (shown(text)) },
            Block::Facts(facts) => table.facts {
                @for (label, value) in facts { tr { th { (shown(label)) } (cell(value)) } }
            },
            Block::Table(headings, rows) => table {
                thead { tr { @for heading in headings { th { (heading) } } } }
                @for row in rows { tr { @for text in row { (cell(text)) } } }
            },
            Block::Picture(picture) => figure { (picture.svg()) },
            Block::Blanks(captions) => div.signatures { @for caption in captions { span { (caption) } } },
        }
    }
}
