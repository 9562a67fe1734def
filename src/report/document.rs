//! A report's content, apart from its form, so that the HTML and the PDF cannot differ.

use std::fmt::Display;

use super::picture::Picture;
use crate::model::{Verdict, WallTime};

pub struct Document {
    pub title: String,
    /// What each page says of the whole.
    pub footer: String,
    pub made: WallTime,
    pub elements: Vec<Element>,
}

pub enum Element {
    Heading(String),
    Subheading(String),
    /// In a frame, with its reasons.
    Verdict(Text, Vec<String>),
    Paragraph(Text),
    /// Each with its label.
    Facts(Vec<(String, Text)>),
    /// Headings, and rows.
    Table(Vec<&'static str>, Vec<Vec<Text>>),
    Picture(Picture),
    /// For a pen, each with its caption.
    SignatureLines([&'static str; 3]),
}

#[derive(Clone)]
pub struct Text {
    pub text: String,
    pub tone: Tone,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tone {
    Plain,
    Soft,
    Strong,
    Bad,
    Doubt,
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
