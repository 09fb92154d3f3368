// A charger on the ocpp-rpc library in strict mode, which validates every frame in both directions.
// Usage: node charger.js URL ID PASSWORD VERSION
// It reads `meter`, `stop` and `start` from standard input, and prints each profile and stop.
const readline = require("node:readline");
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password, version] = process.argv.slice(2);
const client = new RPCClient({
  endpoint,
  identity,
  password,
  protocols: [`ocpp${version}`],
  strictMode: true,
  backoff: { initialDelay: 100, maxDelay: 300 },
});
const now = () => new Date().toISOString();
const sample = (sampledValue) => [{ timestamp: now(), sampledValue }];
const power = { measurand: "Power.Active.Import" };
const STEP_WH = 250;
let registerWh = 1000;
const ended = new Set();

// As a charger does, it sends a call again until the connection has carried an answer.
async function send(action, params) {
  for (;;) {
    try {
      return await client.call(action, params);
    } catch (error) {
      if (error.rpcErrorCode) throw error;
      await new Promise((resolve) => setTimeout(resolve, 100));
    }
  }
}

function print(fields) {
  console.log(JSON.stringify({ time_s: Date.now() / 1000, ...fields }));
}

function end(transactionId) {
  ended.add(transactionId);
  print({ profile: null });
}

function stopsOn(action, isOurs) {
  client.handle(action, ({ params }) => {
    if (!isOurs(params.transactionId)) return { status: "Rejected" };
    setImmediate(() => charger.stop().catch(fail));
    return { status: "Accepted" };
  });
}

function fail(reason) {
  console.error(reason);
  process.exit(1);
}

function v16() {
  let transactionId;
  const status = (status) =>
    send("StatusNotification", { connectorId: 1, errorCode: "NoError", status });
  client.handle("GetConfiguration", ({ params }) => ({ unknownKey: params.key }));
  client.handle("ChangeConfiguration", () => ({ status: "Accepted" }));
  stopsOn("RemoteStopTransaction", (id) => id === transactionId);
  return {
    boot: { chargePointVendor: "npm", chargePointModel: "rpc" },
    async start() {
      await status("Preparing");
      await send("Authorize", { idTag: "BUS1" });
      const start = { connectorId: 1, idTag: "BUS1", meterStart: registerWh, timestamp: now() };
      ({ transactionId } = await send("StartTransaction", start));
      await status("Charging");
    },
    async meter() {
      registerWh += STEP_WH;
      const meterValue = sample([{ value: `${registerWh}` }, { ...power, unit: "W", value: "5500" }]);
      await send("MeterValues", { connectorId: 1, transactionId, meterValue });
    },
    async stop() {
      end(transactionId);
      await send("StopTransaction", { transactionId, meterStop: registerWh, timestamp: now() });
      await status("Available");
    },
  };
}

function v201() {
  let seqNo, transactionId;
  let starts = 0;
  const idToken = { idToken: "BUS1", type: "ISO14443" };
  const status = (connectorStatus) =>
    send("StatusNotification", {
      evseId: 1,
      connectorId: 1,
      connectorStatus,
      timestamp: now(),
    });
  const event = (eventType, triggerReason, fields) =>
    send("TransactionEvent", {
      eventType,
      triggerReason,
      timestamp: now(),
      seqNo: seqNo++,
      transactionInfo: { transactionId, chargingState: "Charging" },
      ...fields,
    });
  const answer = (attributeStatus) => (each) => ({
    component: each.component,
    variable: each.variable,
    attributeStatus,
  });
  client.handle("GetVariables", ({ params }) => ({
    getVariableResult: params.getVariableData.map(answer("UnknownVariable")),
  }));
  client.handle("SetVariables", ({ params }) => ({
    setVariableResult: params.setVariableData.map(answer("Accepted")),
  }));
  stopsOn("RequestStopTransaction", (id) => id === transactionId);
  return {
    boot: { reason: "PowerUp", chargingStation: { vendorName: "npm", model: "rpc" } },
    async start() {
      [seqNo, transactionId] = [0, `tx-${++starts}`];
      await status("Occupied");
      await send("Authorize", { idToken });
      const meterValue = sample([{ value: registerWh, context: "Transaction.Begin" }]);
      await event("Started", "Authorized", { evse: { id: 1, connectorId: 1 }, idToken, meterValue });
    },
    async meter() {
      const watts = { ...power, value: 5500, unitOfMeasure: { unit: "W" } };
      registerWh += STEP_WH;
      const meterValue = sample([{ value: registerWh }, watts]);
      await event("Updated", "MeterValuePeriodic", { meterValue });
    },
    async stop() {
      end(transactionId);
      await event("Ended", "EVDeparted", { meterValue: sample([{ value: registerWh }]) });
      await status("Available");
    },
  };
}

const charger = version === "1.6" ? v16() : v201();

async function main() {
  client.on("strictValidationFailure", (failure) => fail(failure));
  client.on("badMessage", (failure) => fail(failure));
  client.handle("UnlockConnector", () => ({ status: "Unlocked" }));
  client.handle("TriggerMessage", () => ({ status: "NotImplemented" }));
  client.handle("SetChargingProfile", ({ params }) => {
    // A profile can cross the end of its transaction on the way.
    const { transactionId } = params.csChargingProfiles ?? params.chargingProfile;
    if (ended.has(transactionId)) return { status: "Rejected" };
    print({ profile: params });
    return { status: "Accepted" };
  });
  const commands = readline.createInterface({ input: process.stdin })[Symbol.asyncIterator]();
  await client.connect();
  await send("BootNotification", charger.boot);
  await charger.start();
  for await (const command of commands) {
    await charger[command]();
  }
  await send("Heartbeat", {});
  await client.close();
}

main().catch(fail);
