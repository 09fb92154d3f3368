// A charger on the ocpp-rpc library in strict mode, which validates every frame in both directions.
// Usage: node charger.js URL ID PASSWORD VERSION
// It reads `meter` and `stop` from standard input, and prints each profile as a line of JSON.
const readline = require("node:readline");
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password, version] = process.argv.slice(2);
const client = new RPCClient({
  endpoint,
  identity,
  password,
  protocols: [`ocpp${version}`],
  strictMode: true,
  reconnect: false,
});
const now = () => new Date().toISOString();
const sample = (sampledValue) => [{ timestamp: now(), sampledValue }];
const power = { measurand: "Power.Active.Import" };

function fail(reason) {
  console.error(reason);
  process.exit(1);
}

function v16() {
  let transactionId;
  const status = (status) =>
    client.call("StatusNotification", { connectorId: 1, errorCode: "NoError", status });
  client.handle("GetConfiguration", ({ params }) => ({ unknownKey: params.key }));
  client.handle("ChangeConfiguration", () => ({ status: "Accepted" }));
  return {
    async start() {
      await client.call("BootNotification", { chargePointVendor: "npm", chargePointModel: "rpc" });
      await status("Preparing");
      await client.call("Authorize", { idTag: "BUS1" });
      const start = { connectorId: 1, idTag: "BUS1", meterStart: 1000, timestamp: now() };
      ({ transactionId } = await client.call("StartTransaction", start));
      await status("Charging");
    },
    async meter() {
      const meterValue = sample([{ value: "1250" }, { ...power, unit: "W", value: "5500" }]);
      await client.call("MeterValues", { connectorId: 1, transactionId, meterValue });
    },
    async stop() {
      await client.call("StopTransaction", { transactionId, meterStop: 1500, timestamp: now() });
      await status("Available");
    },
  };
}

function v201() {
  let seqNo = 0;
  const idToken = { idToken: "BUS1", type: "ISO14443" };
  const status = (connectorStatus) =>
    client.call("StatusNotification", {
      evseId: 1,
      connectorId: 1,
      connectorStatus,
      timestamp: now(),
    });
  const event = (eventType, triggerReason, fields) =>
    client.call("TransactionEvent", {
      eventType,
      triggerReason,
      timestamp: now(),
      seqNo: seqNo++,
      transactionInfo: { transactionId: "tx-1", chargingState: "Charging" },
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
  return {
    async start() {
      const chargingStation = { vendorName: "npm", model: "rpc" };
      await client.call("BootNotification", { reason: "PowerUp", chargingStation });
      await status("Occupied");
      await client.call("Authorize", { idToken });
      const meterValue = sample([{ value: 1000, context: "Transaction.Begin" }]);
      await event("Started", "Authorized", { evse: { id: 1, connectorId: 1 }, idToken, meterValue });
    },
    async meter() {
      const watts = { ...power, value: 5500, unitOfMeasure: { unit: "W" } };
      await event("Updated", "MeterValuePeriodic", { meterValue: sample([{ value: 1250 }, watts]) });
    },
    async stop() {
      await event("Ended", "EVDeparted", { meterValue: sample([{ value: 1500 }]) });
      await status("Available");
    },
  };
}

async function main() {
  const charger = version === "1.6" ? v16() : v201();
  client.on("strictValidationFailure", (failure) => fail(failure));
  client.on("badMessage", (failure) => fail(failure));
  client.handle("TriggerMessage", () => ({ status: "NotImplemented" }));
  client.handle("SetChargingProfile", ({ params }) => {
    console.log(JSON.stringify(params));
    return { status: "Accepted" };
  });
  const commands = readline.createInterface({ input: process.stdin })[Symbol.asyncIterator]();
  await client.connect();
  await charger.start();
  for await (const command of commands) {
    await charger[command]();
  }
  await client.call("Heartbeat", {});
  await client.close();
}

main().catch(fail);
