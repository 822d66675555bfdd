// A Node service that shares the table `people` with the tests.
// It reads one JSON request from stdin and prints the answer as JSON.
"use strict";

const fs = require("node:fs");
const sweet = require("ciphersweet-js");
const { Database } = require("node-sqlite3-wasm");

const BACKENDS = { boring: sweet.BoringCrypto, fips: sweet.FIPSCrypto, modern: sweet.ModernCrypto };

// The library takes a string for Latin-1 bytes, and stores an integer field as a double. To get
// PHP's encodings, `name` goes in as its UTF-8 bytes, and `age` as 8 bytes in a text field.
function prepared(person) {
  const age = Buffer.alloc(8);
  age.writeBigInt64LE(BigInt(person.age));
  return { ...person, age, name: Buffer.from(person.name, "utf8") };
}

function restored(row) {
  const age = Number(Buffer.from(row.age, "latin1").readBigInt64LE());
  return { ...row, age, name: Buffer.from(row.name, "latin1").toString("utf8") };
}

function describeRow(key, backend) {
  const engine = new sweet.CipherSweet(new sweet.StringProvider(key), new BACKENDS[backend]());
  return new sweet.EncryptedRow(engine, "people")
    .addTextField("name")
    .addTextField("ssn")
    .addTextField("age")
    .addIntegerField("visits")
    .addFloatField("score")
    .addBooleanField("active")
    .addBlindIndex("name", new sweet.BlindIndex("bidx", [], 13, true))
    .addBlindIndex("name", new sweet.BlindIndex("lower", [new sweet.Lowercase()], 32, true))
    .addBlindIndex("ssn", new sweet.BlindIndex("last4", [new sweet.LastFourDigits()], 16, true))
    .addBlindIndex("ssn", new sweet.BlindIndex("slow", [], 32, false))
    .addBlindIndex("age", new sweet.BlindIndex("years", [], 32, true))
    .addCompoundIndex(new sweet.CompoundIndex("ssn_active", ["ssn", "active"], 32, true))
    .addCompoundIndex(new sweet.CompoundIndex("ssn_score", ["ssn", "score"], 32, true));
}

const SIBLINGS = {
  bidx: "name_bidx",
  lower: "name_lower_bidx",
  last4: "ssn_last4_bidx",
  slow: "ssn_slow_bidx",
  years: "age_years_bidx",
  ssn_active: "ssn_active_bidx",
  ssn_score: "ssn_score_bidx",
};

const ACTIONS = {
  // Adds cards whose pin is bound to their id, and reads all that there are.
  async cards(people, database, cards) {
    const row = new sweet.EncryptedRow(people.engine, "cards").addTextField("pin", "id");
    for (const card of cards) {
      const stored = await row.encryptRow({ id: String(card.id), pin: card.pin });
      database.run("INSERT INTO cards (id, pin) VALUES (?, ?)", [card.id, stored.pin]);
    }
    const pins = [];
    for (const stored of database.all("SELECT id, pin FROM cards ORDER BY id")) {
      pins.push(String((await row.decryptRow({ ...stored, id: String(stored.id) })).pin));
    }
    return pins;
  },

  async write(row, database, people) {
    for (const person of people) {
      const [stored, terms] = await row.prepareRowForStorage(prepared(person));
      for (const [index, term] of Object.entries(terms)) stored[SIBLINGS[index]] = term;
      const columns = Object.keys(stored);
      database.run(
        `INSERT INTO people (${columns}) VALUES (${columns.map(() => "?")})`,
        Object.values(stored),
      );
    }
    return null;
  },

  // For each person and each index, the decrypted rows that hold that person's term.
  async search(row, database, people) {
    const answers = [];
    for (const person of people) {
      const found = {};
      for (const [index, term] of Object.entries(await row.getAllBlindIndexes(prepared(person)))) {
        found[index] = [];
        const sql = `SELECT ${Object.keys(person)} FROM people WHERE ${SIBLINGS[index]} = ?`;
        for (const stored of database.all(sql, [term])) {
          found[index].push(restored(await row.decryptRow(stored)));
        }
      }
      answers.push(found);
    }
    return answers;
  },
};

async function main() {
  const request = JSON.parse(fs.readFileSync(0, "utf8"));
  const database = new Database(request.database);
  try {
    const row = describeRow(request.key, request.backend);
    console.log(JSON.stringify(await ACTIONS[request.action](row, database, request.people)));
  } finally {
    database.close();
  }
}

main();
