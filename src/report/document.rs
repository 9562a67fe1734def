//! A report's content as a list of elements, such as headings, tables and pictures. It says nothing
//! about pages or markup. The HTML and the PDF are both written from it, so they cannot differ in
//! content.

use std::fmt::Display;

use super::picture::Picture;
use crate::model::{Verdict, WallTime};

pub struct Document {
    pub title: String,
    /// The line at the foot of each page of the PDF.
    pub footer: String,
    pub made: WallTime,
    pub elements: Vec<Element>,
}

pub enum Element {
    Heading(String),
    Subheading(String),
    /// The verdict and its reasons, in a frame.
    Verdict(Text, Vec<String>),
    Paragraph(Text),
    /// A list of labels, each with its value.
    Facts(Vec<(String, Text)>),
    /// The columns' headings, and the rows.
    Table(Vec<&'static str>, Vec<Vec<Text>>),
    Picture(Picture),
    /// Lines to fill in by hand, each with its caption.
    SignatureLines([&'static str; 3]),
}

#[derive(Clone)]
pub struct Text {
    pub text: String,
    pub tone: Tone,
}

/// The style of a piece of text, by its meaning.
#[derive(Clone, Copy, PartialEq)]
pub enum Tone {
    Plain,
    /// Grey, for remarks.
    Soft,
    Strong,
    /// Red, for a failure.
    Bad,
    /// Amber, for what is incomplete or uncertain.
    Doubt,
    /// For a hash, which people may want to copy.
    Hash,
}

impl Tone {
    pub fn of(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Pass => Self::Strong,
            Verdict::Incomplete => Self::Doubt,
            Verdict::Fail => Self::Bad,
        }
    }

    pub fn text(self, text: impl Display) -> Text {
        Text { text: text.to_string(), tone: self }
    }

    pub fn paragraph(self, text: impl Display) -> Element {
        Element::Paragraph(self.text(text))
    }
}

pub fn plain(text: impl Display) -> Text {
    Tone::Plain.text(text)
}

pub fn heading(text: impl Display) -> Element {
    Element::Heading(text.to_string())
}
