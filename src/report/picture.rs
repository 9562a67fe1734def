//! A `Picture` is a chart as a list of lines, polygons and labels.
//!
//! It is a drawing back end for the `plotters` crate, which records the shapes. This file writes
//! them as SVG, and `pdf/layout.rs` puts the same shapes in a PDF.

use std::convert::Infallible;

use maud::{Markup, html};
use plotters_backend::text_anchor::{HPos, VPos};
use plotters_backend::{
    BackendColor, BackendCoord, BackendStyle, BackendTextStyle, DrawingBackend, DrawingErrorKind,
};

use super::escape::escape_unprintable;

pub type Colour = (u8, u8, u8);
type DrawResult = Result<(), DrawingErrorKind<Infallible>>;

/// Sizes and positions are in pixels, from the top left.
pub struct Picture {
    pub width: u32,
    pub height: u32,
    pub shapes: Vec<(Shape, Colour)>,
}

pub enum Shape {
    Polyline {
        points: Vec<BackendCoord>,
        width: u32,
    },
    Polygon(Vec<BackendCoord>),
    /// `left_share` of the text's width lies left of `x`, so 0.5 centres it. `y` is its baseline.
    Label {
        text: String,
        x: i32,
        y: i32,
        size: f32,
        left_share: f32,
    },
}

impl Picture {
    pub fn svg(&self) -> Markup {
        let list = |points: &[BackendCoord]| {
            String::from_iter(points.iter().map(|(x, y)| format!("{x},{y} ")))
        };
        html! {
            svg xmlns="http://www.w3.org/2000/svg" width=(self.width) height=(self.height)
                viewBox={ "0 0 " (self.width) " " (self.height) } font-family="sans-serif" {
                @for (shape, (red, green, blue)) in &self.shapes {
                    @let colour = format!("#{red:02x}{green:02x}{blue:02x}");
                    @match shape {
                        Shape::Polyline { points, width } => polyline points=(list(points)) fill="none" stroke=(colour) stroke-width=(width) {},
                        Shape::Polygon(points) => polygon points=(list(points)) fill=(colour) {},
                        Shape::Label { text, x, y, size, left_share } => {
                            @let anchor = ["start", "middle", "end"][(left_share * 2.0) as usize];
                            text x=(x) y=(y) font-size=(size) text-anchor=(anchor) fill=(colour) { (escape_unprintable(text, |_| true)) }
                        },
                    }
                }
            }
        }
    }

    fn add(&mut self, shape: Shape, colour: BackendColor) -> DrawResult {
        if colour.alpha > 0.0 {
            self.shapes.push((shape, colour.rgb));
        }
        Ok(())
    }

    fn outline(
        &mut self,
        mut points: Vec<BackendCoord>,
        style: &impl BackendStyle,
        fill: bool,
    ) -> DrawResult {
        if let Some(&first) = points.first() {
            points.push(first);
        }
        let width = style.stroke_width();
        self.add(
            if fill { Shape::Polygon(points) } else { Shape::Polyline { points, width } },
            style.color(),
        )
    }
}

impl DrawingBackend for &mut Picture {
    type ErrorType = Infallible;

    fn get_size(&self) -> (u32, u32) {
        (self.width, self.height)
    }

    fn ensure_prepared(&mut self) -> DrawResult {
        Ok(())
    }

    fn present(&mut self) -> DrawResult {
        Ok(())
    }

    fn draw_pixel(&mut self, (x, y): BackendCoord, colour: BackendColor) -> DrawResult {
        self.draw_rect((x, y), (x + 1, y + 1), &colour, true)
    }

    fn draw_line<S: BackendStyle>(
        &mut self,
        from: BackendCoord,
        to: BackendCoord,
        style: &S,
    ) -> DrawResult {
        self.draw_path([from, to], style)
    }

    fn draw_path<S: BackendStyle, I: IntoIterator<Item = BackendCoord>>(
        &mut self,
        path: I,
        style: &S,
    ) -> DrawResult {
        self.add(
            Shape::Polyline { points: Vec::from_iter(path), width: style.stroke_width() },
            style.color(),
        )
    }

    fn draw_rect<S: BackendStyle>(
        &mut self,
        from: BackendCoord,
        to: BackendCoord,
        style: &S,
        fill: bool,
    ) -> DrawResult {
        self.outline(vec![from, (to.0, from.1), to, (from.0, to.1)], style, fill)
    }

    fn draw_circle<S: BackendStyle>(
        &mut self,
        (x, y): BackendCoord,
        radius: u32,
        style: &S,
        fill: bool,
    ) -> DrawResult {
        let corner = |step: u8| {
            let (sine, cosine) = (f64::from(step) * 30.0).to_radians().sin_cos();
            let offset = |share: f64| (share * f64::from(radius)).round() as i32;
            (x + offset(cosine), y + offset(sine))
        };
        self.outline((0..12).map(corner).collect(), style, fill)
    }

    fn draw_text<S: BackendTextStyle>(
        &mut self,
        text: &str,
        style: &S,
        (x, y): BackendCoord,
    ) -> DrawResult {
        // plotters gives the height of a line, which is converted to a font size.
        let size = (style.size() / 1.24).round() as f32;
        let anchor = style.anchor();
        let left_share = match anchor.h_pos {
            HPos::Left => 0.0,
            HPos::Center => 0.5,
            HPos::Right => 1.0,
        };
        let baseline_shift = match anchor.v_pos {
            VPos::Top => 0.76,
            VPos::Center => 0.3,
            VPos::Bottom => -0.3,
        };
        self.add(
            Shape::Label {
                text: text.into(),
                x,
                y: y + (baseline_shift * size) as i32,
                size,
                left_share,
            },
            style.color(),
        )
    }
}
