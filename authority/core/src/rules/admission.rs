//! Whether a login may have a session, and whose sessions make room for it.

use crate::config::{OnLimit, Profile};
use crate::model::{Group, Session};
use countersign_shared::reason::{Reason, Refusal};

/// The groups whose members bear on a new session.
pub fn groups(new: &Session, profile: &Profile) -> Vec<Group> {
    let mut groups = Vec::new();
    match new.device_target() {
        Some(device) if new.exclusive => groups.push(Group::Device(device)),
        Some(device) => groups.extend([
            Group::Exclusive(device),
            Group::Holder {
                device,
                subject: new.subject_target(),
            },
        ]),
        None => {}
    }
    if profile.max_sessions > 0 {
        groups.push(Group::Profile {
            subject: new.subject_target(),
            profile: new.profile.clone(),
        });
    }
    groups
}

/// The sessions to end. `live` are the live members of [`groups`], each once.
pub fn displaced(
    new: &Session,
    live: Vec<Session>,
    profile: &Profile,
    replace_existing: bool,
) -> Result<Vec<Session>, Refusal> {
    let device = &new.origin.device_id;
    let mut ended = Vec::new();
    let mut counted = Vec::new();
    let leaving: Vec<_> = live
        .iter()
        .flat_map(|session| session.displaced.iter().copied())
        .collect();
    for old in live {
        let shares_device = !device.is_empty() && old.origin.device_id == *device;
        if old.subject != new.subject {
            if shares_device && (old.exclusive || new.exclusive) {
                return Err(
                    Reason::DeviceOccupied.because("another subject is signed in on this device")
                );
            }
        // One that another login is ending takes no place. It is ended here too, in case that login
        // fails.
        } else if shares_device || leaving.contains(&old.id) {
            ended.push(old);
        } else if old.profile == new.profile {
            counted.push(old);
        }
    }
    let limit = profile.max_sessions;
    if limit > 0 && counted.len() >= limit {
        if profile.on_limit == OnLimit::Reject && !replace_existing {
            return Err(Reason::SessionLimit.because(match limit {
                1 => "the subject is signed in elsewhere; set replace_existing to end that session"
                    .into(),
                _ => format!(
                    "the subject has its {limit} sessions; set replace_existing to end the oldest"
                ),
            }));
        }
        counted.sort_unstable_by_key(|session| (session.created_at, session.id));
        counted.truncate(counted.len() + 1 - limit);
        ended.append(&mut counted);
    }
    Ok(ended)
}
