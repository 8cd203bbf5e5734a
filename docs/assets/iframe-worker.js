// A page that is opened from disk may not start a web worker, and the search runs in one.
// So there its script runs in a hidden frame. The theme looks for "iframe-worker" in this file's name.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      frame.srcdoc = `<script src="${url}"></script>`;
      this.scope = new Promise((resolve) => {
        frame.onload = () => {
          frame.contentWindow.postMessage = (data) => deliver(this, data);
          resolve(frame.contentWindow);
        };
      });
      document.body.append(frame);
    }

    postMessage(data) {
      this.scope.then((scope) => deliver(scope, data));
    }
  };

  function deliver(target, data) {
    target.dispatchEvent(new MessageEvent("message", { data }));
  }
}
