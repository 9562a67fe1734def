//! Writes a document as PDF/A-2b, the form of PDF for archives.
//!
//! `layout.rs` turns the document into pages of drawing commands, and `font.rs` measures the text.
//! This file draws the commands, and adds the metadata.

mod font;
mod layout;

use krilla::color::rgb;
use krilla::configure::{Archival, ConfigurationBuilder};
use krilla::geom::{PathBuilder, Point};
use krilla::metadata::{DateTime, Metadata};
use krilla::page::PageSettings;
use krilla::paint::{Fill, LineJoin, Stroke};
use krilla::surface::Surface;

use self::font::Typeface;
use self::layout::{DrawCommand, PAGE_HEIGHT, PAGE_WIDTH, Paginator};
use super::document::Document;
use super::picture::Colour;

pub fn render(document: &Document) -> Result<Vec<u8>, String> {
    let failure = |cause: &dyn std::fmt::Debug| format!("cannot make the PDF: {cause:?}");
    let faces = Typeface::new(dejavu::sans::regular()).zip(Typeface::new(dejavu::sans::bold()));
    let (regular, bold) = faces.ok_or(failure(&"the font is damaged"))?;
    let configuration =
        ConfigurationBuilder::new().with_archival_validator(Archival::A2_B).finish();
    let configuration = configuration.map_err(|error| failure(&error))?;
    let settings =
        krilla::SerializeSettings { configuration, enable_tagging: false, ..Default::default() };
    let mut file = krilla::Document::new_with(settings);
    file.set_metadata(metadata(document, &regular));
    for commands in Paginator::lay_out(document, &regular, &bold) {
        let mut page = file
            .start_page_with(PageSettings::from_wh(PAGE_WIDTH, PAGE_HEIGHT).unwrap_or_default());
        let mut surface = page.surface();
        for (command, colour) in &commands {
            draw(&mut surface, command, *colour);
        }
    }
    file.finish().map_err(|error| failure(&error))
}

fn metadata(document: &Document, face: &Typeface) -> Metadata {
    let utc = jiff::tz::Offset::UTC.to_datetime(document.made.timestamp());
    let day = DateTime::new(utc.year() as u16).month(utc.month() as u8).day(utc.day() as u8);
    let made = day.hour(utc.hour() as u8).minute(utc.minute() as u8).second(utc.second() as u8);
    Metadata::new()
        .title(face.escape_unprintable(&document.title).chars().take(200).collect())
        .creator(concat!("peroxd ", env!("CARGO_PKG_VERSION")).into())
        .language("en".into())
        .creation_date(made.utc_offset_hour(0))
}

fn draw(surface: &mut Surface<'_>, command: &DrawCommand<'_>, (red, green, blue): Colour) {
    let paint = || rgb::Color::new(red, green, blue).into();
    let stroke = match command {
        DrawCommand::Polyline { width, .. } => Some(Stroke {
            paint: paint(),
            width: *width,
            line_join: LineJoin::Round,
            ..Stroke::default()
        }),
        _ => None,
    };
    surface.set_fill(stroke.is_none().then(|| Fill { paint: paint(), ..Fill::default() }));
    surface.set_stroke(stroke);
    match command {
        DrawCommand::Text { text, .. } if text.is_empty() => {}
        DrawCommand::Text { text, at: (x, y), size, face } => {
            surface.draw_glyphs(
                Point::from_xy(*x, *y),
                &face.glyphs(text),
                face.font.clone(),
                text,
                *size,
                false,
            );
        }
        DrawCommand::Polyline { points, .. } | DrawCommand::Polygon(points) => {
            let mut path = PathBuilder::new();
            if let Some(&(x, y)) = points.first() {
                path.move_to(x, y);
            }
            for &(x, y) in points.iter().skip(1) {
                path.line_to(x, y);
            }
            if let Some(path) = path.finish() {
                surface.draw_path(&path);
            }
        }
    }
}
