//! What a session's [`Zone`] knows besides its offsets, and how the catalog keeps all that.

use super::calendar::split;
use crate::{DateOrder, DateStyle, Error, IntervalStyle, Result, Styles, Zone};

/// No zone's name has it.
const SEPARATOR: char = '\0';

impl Zone {
    /// The date here when the transaction began.
    pub(super) fn today(&self) -> Option<i64> {
        self.now.map(|now| split(self.wall_clock(now)).0)
    }

    /// This zone, but writing dates as ISO 8601 does whatever the session's style.
    pub fn in_iso_style(&self) -> Zone {
        let mut zone = self.clone();
        zone.styles.date = DateStyle::Iso;
        zone
    }

    /// All that decides how a literal is read, so that stored SQL can be read the same way again.
    /// It is a file format.
    pub fn to_stored(&self) -> String {
        let Styles { order, interval, .. } = self.styles;
        let now = self.now.map_or_else(String::new, |now| now.to_string());
        [self.name(), order.name(), interval.name(), &now].join(&SEPARATOR.to_string())
    }

    /// The inverse of [`Zone::to_stored`]. A name alone has the default styles.
    pub fn from_stored(stored: &str) -> Result<Zone> {
        let damaged = || Error::internal("the settings of stored SQL cannot be read");
        let [name, order, interval, now] = stored.split(SEPARATOR).collect::<Vec<_>>()[..] else {
            return Zone::parse(stored);
        };
        let mut zone = Zone::parse(name)?;
        zone.styles.order =
            DateOrder::ALL.into_iter().find(|known| known.name() == order).ok_or_else(damaged)?;
        zone.styles.interval = IntervalStyle::ALL
            .into_iter()
            .find(|known| known.name() == interval)
            .ok_or_else(damaged)?;
        zone.now = now.parse().ok();
        Ok(zone)
    }
}
