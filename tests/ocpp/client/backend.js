// A backend on the ocpp-rpc library in strict mode, which validates every frame in both directions.
// Usage: node backend.js PORT PASSWORD FIRST_TRANSACTION_ID
// It reads [charger, action, params] from standard input, and prints each call as a line of JSON.
const readline = require("node:readline");
const { RPCServer } = require("ocpp-rpc");

const [port, password, firstId] = process.argv.slice(2);
const server = new RPCServer({ protocols: ["ocpp1.6", "ocpp2.0.1"], strictMode: true });
const clients = new Map();
const now = () => new Date().toISOString();
const accepted = { status: "Accepted" };
let nextId = Number(firstId);

const answers = {
  Authorize: (params) => (params.idTag ? { idTagInfo: accepted } : { idTokenInfo: accepted }),
  BootNotification: () => ({ ...accepted, currentTime: now(), interval: 300 }),
  Heartbeat: () => ({ currentTime: now() }),
  StartTransaction: () => ({ idTagInfo: accepted, transactionId: nextId++ }),
  TransactionEvent: (params) => (params.idToken ? { idTokenInfo: accepted } : {}),
};

function fail(reason) {
  console.error(reason);
  process.exit(1);
}

server.auth((accept, reject, handshake) =>
  handshake.password?.toString() === password ? accept() : reject(401),
);
server.on("client", (client) => {
  clients.set(client.identity, client);
  client.on("strictValidationFailure", fail);
  client.on("badMessage", fail);
  client.handle(({ method, params }) => {
    const answer = answers[method]?.(params) ?? {};
    console.log(JSON.stringify({ charger: client.identity, action: method, params, answer }));
    return answer;
  });
});

async function main() {
  await server.listen(Number(port), "127.0.0.1");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [charger, action, params] = JSON.parse(line);
    const answer = await clients.get(charger).call(action, params);
    if (answer.status !== "Accepted") fail(`${action}: ${answer.status}`);
  }
}

main().catch(fail);
