//! GRANT and REVOKE.

use super::analysis::{Action, Command, Grant, Grantee, Refused, StatementType};
use super::system::is_system_database;
use super::walker::{Walked, Walker};
use crate::token::TokenKind;

impl Walker<'_, '_> {
    pub(super) fn grant(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let is_grant = tokens.is(0, "GRANT");
        let mut at = 1;
        // Permissions hold in the whole cluster anyway.
        let skip_cluster = |at: &mut usize| *at += if tokens.are(*at, &["ON", "CLUSTER"]) { 3 } else { 0 };
        skip_cluster(&mut at);
        let mut grant_option = !is_grant && tokens.eat(&mut at, &["GRANT", "OPTION", "FOR"]);
        let privileges = self.privileges(&mut at)?;
        let mut actions = Vec::new();
        for privilege in &privileges {
            actions.extend(actions_of(privilege)?);
        }
        actions.sort();
        actions.dedup();
        let (database, table) = self.grant_object(&mut at)?;
        self.expect(&mut at, &[if is_grant { "TO" } else { "FROM" }])?;
        let grantees = self.grantees(&mut at)?;
        grant_option |= is_grant && tokens.eat(&mut at, &["WITH", "GRANT", "OPTION"]);
        skip_cluster(&mut at);
        if at != tokens.len() {
            return Err(tokens.unexpected(at));
        }
        self.access_database(&database, Action::Admin);
        let grant = Grant { database, table, privileges, actions, grantees, grant_option };
        self.command = Some(if is_grant { Command::Grant(grant) } else { Command::Revoke(grant) });
        Ok(if is_grant { StatementType::Grant } else { StatementType::Revoke })
    }

    /// Reads up to and including ON.
    fn privileges(&self, at: &mut usize) -> Walked<Vec<String>> {
        let tokens = self.tokens;
        let mut privileges = Vec::new();
        loop {
            let mut words = Vec::new();
            while tokens.at(*at).kind == TokenKind::Word && !tokens.is_any(*at, &["ON", "TO", "FROM"]) {
                words.push(tokens.excerpt(*at).to_ascii_uppercase());
                *at += 1;
            }
            privileges.push(words.join(" "));
            if tokens.eat(at, &["ON"]) {
                return Ok(privileges);
            }
            if !tokens.eat(at, &[","]) {
                return Err(Refused::forbidden("granting or revoking roles or single columns"));
            }
        }
    }

    fn grant_object(&self, at: &mut usize) -> Walked<(String, Option<String>)> {
        let tokens = self.tokens;
        let database = if !tokens.is(*at + 1, ".") {
            self.current_database()?.into_owned()
        } else if tokens.is(*at, "*") {
            return Err(Refused::forbidden("a privilege on *.*"));
        } else {
            *at += 2;
            self.database_at(*at - 2)?
        };
        if is_system_database(&database) {
            return Err(Refused::forbidden(format_args!("a privilege on database {database}")));
        }
        let table = (!tokens.is(*at, "*")).then(|| tokens.text(*at)).transpose()?;
        *at += 1;
        Ok((database, table.map(String::from)))
    }

    fn grantees(&self, at: &mut usize) -> Walked<Vec<Grantee>> {
        let tokens = self.tokens;
        let mut grantees = Vec::new();
        loop {
            grantees.push(match tokens.at(*at) {
                token if token.is("ALL") => return Err(Refused::forbidden("ALL as a grantee")),
                token if token.is("CURRENT_USER") => Grantee::CurrentUser,
                // An address without quotes.
                token if token.kind == TokenKind::Number => {
                    Grantee::Named(String::from_utf8_lossy(token.text).into())
                }
                _ => Grantee::Named(tokens.text(*at)?.into_owned()),
            });
            *at += 1;
            if !tokens.eat(at, &[","]) {
                return Ok(grantees);
            }
        }
    }
}

fn actions_of(privilege: &str) -> Walked<&'static [Action]> {
    Ok(match privilege.split(' ').collect::<Vec<_>>()[..] {
        ["ALL"] | ["ALL", "PRIVILEGES"] => &[Action::Read, Action::Write, Action::Admin],
        ["SELECT" | "DICTGET"] | ["SHOW" | "EXISTS", ..] => &[Action::Read],
        ["INSERT" | "OPTIMIZE" | "TRUNCATE" | "UPDATE" | "DELETE"] | ["ALTER", "UPDATE" | "DELETE"] => {
            &[Action::Write]
        }
        ["ALTER" | "CREATE" | "DROP" | "RENAME", ..] => &[Action::Admin],
        _ => return Err(Refused::forbidden(format_args!("privilege {privilege:?}"))),
    })
}
