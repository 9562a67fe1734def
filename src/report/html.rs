//! Writes a document as one printable HTML file. The style sheet and the charts are inside it, so
//! it needs no other file.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::document::{Document, Element, Text, Tone};
use super::escape::escape_unprintable;

/// A cell up to this long is a time or a figure, and stays on one line.
const MAX_UNWRAPPED_CHARS: usize = 26;

pub fn render(document: &Document) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (escaped(&document.title)) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { (escaped(&document.title)) }
                @for own in &document.elements { (element(own)) }
            }
        }
    };
    page.into_string()
}

fn escaped(text: &str) -> String {
    escape_unprintable(text, |_| true)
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
    html! { td.(class(*tone)).wraps[text.chars().count() > MAX_UNWRAPPED_CHARS] { (escaped(text)) } }
}

fn element(element: &Element) -> Markup {
    html! {
        @match element {
            Element::Heading(text) => h2 { (escaped(text)) },
            Element::Subheading(text) => h3 { (escaped(text)) },
            Element::Verdict(line, reasons) => p.verdict.(class(line.tone)) {
                (escaped(&line.text)) @for reason in reasons { small { (escaped(reason)) } }
            },
            Element::Paragraph(Text { text, tone }) => p.(class(*tone)) { (escaped(text)) },
            Element::Facts(facts) => table.facts {
                @for (label, value) in facts { tr { th { (escaped(label)) } (cell(value)) } }
            },
            Element::Table(headings, rows) => table {
                thead { tr { @for heading in headings { th { (heading) } } } }
                @for row in rows { tr { @for text in row { (cell(text)) } } }
            },
            Element::Picture(picture) => figure { (picture.svg()) },
            Element::SignatureLines(captions) => div.signatures { @for caption in captions { span { (caption) } } },
        }
    }
}
