//! Reads the PLC's point that chooses the recipe for the next cycle.
//!
//! A cycle takes the recipe whose code was last read before its start. That code may be missing,
//! stale or unknown, or the next good poll may give another one. The cycle still runs then, but its
//! recipe is in doubt and it cannot pass.

use std::time::Duration;

use super::Tracker;
use crate::engine::Effects;
use crate::engine::cycle::observation::PlcPoll;
use crate::engine::cycle::timeline::{Millis, duration};
use crate::model::{Recipe, as_gap};

/// The last good poll of the point.
#[derive(Clone, Copy)]
pub struct RecipeChoice {
    code: i64,
    due: Millis,
    interval: Duration,
}

impl Tracker {
    /// Takes a poll of the PLC's choice of recipe.
    pub fn take_choice(&mut self, poll: &PlcPoll, effects: &mut Effects) {
        let due = self.moment(poll.at, poll.due).due;
        let code = match (poll.code, &poll.doubt) {
            (Some(code), None) => code,
            (_, doubt) => {
                if self.present_choice(due).is_err() {
                    self.choice =
                        Err(doubt.as_ref().map(|it| it.reason.to_string()).unwrap_or_default());
                }
                return;
            }
        };
        self.choice = Ok(RecipeChoice { code, due, interval: poll.interval });
        // The PLC may have set the recipe together with the marker, just after the recipe was last
        // read.
        if let (Some(taken), Some(running)) = (self.unconfirmed_choice.take(), &mut self.running)
            && taken != code
        {
            running.recipe_doubt =
                Some(format!("the PLC's choice went from {taken} to {code} as the cycle started"));
            self.save(effects);
        }
    }

    pub(super) fn present_choice(&self, now: Millis) -> Result<i64, String> {
        let RecipeChoice { code, due, interval } = self.choice.clone()?;
        as_gap(duration(now - due), interval).map_or(Ok(code), |_| Err("nothing new".into()))
    }

    pub(super) fn chosen_recipe(&self, now: Millis) -> Result<&Recipe, String> {
        let recipes = &self.settings.recipes;
        if recipes.by_code.is_empty() {
            return Ok(&recipes.usual);
        }
        let code = self
            .present_choice(now)
            .map_err(|why| format!("the PLC's choice of recipe could not be read ({why})"))?;
        recipes
            .by_code
            .get(&code)
            .ok_or(format!("the PLC chose {code}, which is not among `recipes`"))
    }
}
